//! Builds a ring by dealing partitions down the tree of regions, zones, hosts, disks and devices.
//!
//! Each domain deals its assignments to its children from one repeating sequence, so within any
//! domain two partitions differ by at most one fragment. Separation comes first, and weight decides
//! the rest.

use std::collections::BTreeMap;

use super::{Ring, RingDevice};
use crate::ids::DeviceId;

/// Enough assignments that a device's share is right to about one percent.
const ASSIGNMENTS_FOR_EACH_DEVICE: usize = 128;
const MIN_PARTITIONS: usize = 256;

pub(super) fn partitions_for(devices: usize, width: usize) -> usize {
    (devices * ASSIGNMENTS_FOR_EACH_DEVICE / width).max(MIN_PARTITIONS).next_power_of_two()
}

/// A ring of one component. `None` when there are fewer devices than fragments.
pub(super) fn build(devices: &[RingDevice], width: usize, partitions: usize) -> Option<Ring> {
    if devices.len() < width {
        return None;
    }
    let mut dealer = Dealer { rows: vec![Vec::new(); partitions], random: fastrand::Rng::with_seed(0) };
    dealer.deal(&devices.iter().collect::<Vec<_>>(), 0, &vec![width; partitions]);
    // Healthy reads touch data fragments only, so every device should get its share of them.
    dealer.rows.iter_mut().for_each(|row| dealer.random.shuffle(row));
    Some(Ring { partition_bits: partitions.ilog2() as u8, components: 1, table: dealer.rows.concat() })
}

struct Dealer {
    rows: Vec<Vec<DeviceId>>,
    random: fastrand::Rng,
}

impl Dealer {
    /// Places `assignments[p]` fragments of each partition `p` on `devices`.
    fn deal(&mut self, devices: &[&RingDevice], depth: usize, assignments: &[usize]) {
        if let [device] = devices {
            let held = self.rows.iter_mut().zip(assignments).filter(|(_, count)| **count > 0);
            return held.for_each(|(row, _)| row.push(device.id));
        }
        let children = split_by_domain(devices, depth);
        let mut order: Vec<usize> = (0..assignments.len()).collect();
        self.random.shuffle(&mut order);
        order.sort_by_key(|&partition| std::cmp::Reverse(assignments[partition]));
        let mut sequence = order.into_iter().cycle();
        for (child, share) in
            children.iter().zip(shares(&children, assignments.iter().sum(), assignments.len()))
        {
            let mut child_assignments = vec![0; assignments.len()];
            sequence.by_ref().take(share).for_each(|partition| child_assignments[partition] += 1);
            self.deal(child, depth + 1, &child_assignments);
        }
    }
}

fn split_by_domain<'a>(devices: &[&'a RingDevice], depth: usize) -> Vec<Vec<&'a RingDevice>> {
    let mut children: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for &device in devices {
        children.entry(device.domains().get(depth).copied().ok_or(device.id)).or_default().push(device);
    }
    children.into_values().collect()
}

/// Splits `total` assignments by weight, giving no child more of one partition than it must take.
fn shares(children: &[Vec<&RingDevice>], total: usize, partitions: usize) -> Vec<usize> {
    let limits_at =
        |fragments: usize| children.iter().map(move |child| child.len().min(fragments) * partitions);
    let fragments = (1..=total).find(|&fragments| limits_at(fragments).sum::<usize>() >= total).unwrap_or(1);
    let limits: Vec<usize> = limits_at(fragments).collect();
    let weights: Vec<u128> = children
        .iter()
        .map(|child| child.iter().map(|device| u128::from(device.weight.max(1))).sum())
        .collect();

    // Children that reach their limit first are served first, and the others share what they leave.
    let mut order: Vec<usize> = (0..children.len()).collect();
    order.sort_by(|&a, &b| (limits[a] as u128 * weights[b]).cmp(&(limits[b] as u128 * weights[a])));
    let mut shares = vec![0; children.len()];
    let (mut assignments_left, mut weight_left) = (total, weights.iter().sum::<u128>());
    for child in order {
        let by_weight = (assignments_left as u128 * weights[child]).div_ceil(weight_left) as usize;
        shares[child] = by_weight.min(limits[child]);
        assignments_left -= shares[child];
        weight_left -= weights[child];
    }
    shares
}
