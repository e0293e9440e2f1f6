//! Changes a ring for a new set of devices, moving as few assignments as it can.
//!
//! A ring that is built afresh says how many assignments each device should have, and how many fragments
//! of a partition each failure domain must take. Assignments then move only from devices above their
//! share to devices below it.

use std::collections::BTreeMap;

use super::build::build;
use super::{Ring, RingDevice, take_farthest};
use crate::ids::DeviceId;

struct Balance<'a> {
    devices: BTreeMap<DeviceId, &'a RingDevice>,
    /// How many more assignments each device should have; negative for fewer.
    lack: BTreeMap<DeviceId, i64>,
    /// The most fragments of one partition that a domain has in the fresh ring.
    allowed: BTreeMap<Vec<&'a str>, usize>,
}

/// What one pass over all assignments may move.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    /// Assignments move from devices above their share to devices below it.
    Balance,
    /// Assignments of devices that have gone move, even to a device that has its share already.
    Evacuate,
}

fn domains_of(device: &RingDevice) -> impl Iterator<Item = Vec<&str>> {
    (1..=device.domains().len()).map(|depth| device.domains()[..depth].to_vec())
}

/// Rebalances a ring of one component. `None` when there are fewer devices than fragments.
pub(super) fn rebalance(present: &Ring, devices: &[RingDevice]) -> Option<Ring> {
    let width = present.width();
    let fresh = build(devices, width, 1 << present.partition_bits)?;
    let mut balance = Balance::towards(&fresh, present, devices);
    let mut ring = present.clone();
    let mut assignments: Vec<usize> = (0..ring.table.len()).collect();
    fastrand::Rng::with_seed(0).shuffle(&mut assignments);

    for pass in [Pass::Balance, Pass::Evacuate, Pass::Balance] {
        for &assignment in &assignments {
            let (row, column) = (&mut ring.table[assignment / width * width..][..width], assignment % width);
            if let Some(taker) = balance.taker(row, column, pass) {
                *balance.lack.entry(row[column]).or_default() += 1;
                *balance.lack.entry(taker).or_default() -= 1;
                row[column] = taker;
            }
        }
    }
    Some(ring)
}

impl<'a> Balance<'a> {
    fn towards(fresh: &Ring, present: &Ring, devices: &'a [RingDevice]) -> Self {
        let devices = devices.iter().map(|device| (device.id, device)).collect();
        let mut balance = Self { devices, lack: BTreeMap::new(), allowed: BTreeMap::new() };
        for (ring, change) in [(fresh, 1), (present, -1)] {
            ring.table.iter().for_each(|&device| *balance.lack.entry(device).or_default() += change);
        }
        for row in fresh.table.chunks(fresh.width()) {
            for (domain, count) in balance.crowding(row.iter()) {
                let allowed = balance.allowed.entry(domain).or_default();
                *allowed = count.max(*allowed);
            }
        }
        balance
    }

    fn crowding<'r>(&self, row: impl Iterator<Item = &'r DeviceId>) -> BTreeMap<Vec<&'a str>, usize> {
        let mut counts = BTreeMap::new();
        let domains = row.filter_map(|id| self.devices.get(id).copied()).flat_map(domains_of);
        domains.for_each(|domain| *counts.entry(domain).or_default() += 1);
        counts
    }

    /// The device that should take over an assignment, if one should.
    fn taker(&self, row: &[DeviceId], column: usize, pass: Pass) -> Option<DeviceId> {
        let must_move = pass == Pass::Evacuate;
        let lack = |id: &DeviceId| self.lack.get(id).copied().unwrap_or(0);
        let holder = self.devices.get(&row[column]);
        let others = || row.iter().filter(|id| **id != row[column]);
        if holder.is_some() && (must_move || lack(&row[column]) >= 0) {
            return None;
        }
        let crowding = self.crowding(others());
        let fits = |device: &RingDevice| {
            domains_of(device).all(|domain| crowding.get(&domain) < self.allowed.get(&domain))
        };
        let mut candidates: Vec<&RingDevice> =
            self.devices.values().copied().filter(|device| !row.contains(&device.id)).collect();
        candidates.sort_by_key(|device| -lack(&device.id));
        match candidates.iter().find(|device| fits(device) && (must_move || lack(&device.id) > 0)) {
            Some(device) => Some(device.id),
            None if must_move => {
                let taken: Vec<_> = others().filter_map(|id| self.devices.get(id).copied()).collect();
                take_farthest(&mut candidates, &taken).map(|device| device.id)
            }
            None => None,
        }
    }
}
