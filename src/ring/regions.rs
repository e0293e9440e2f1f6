//! The ring of a duplicated scheme: a component ring in each region, side by side in one table.
//! So each of those regions holds every fragment once.

use std::collections::BTreeMap;

use super::build::{build, partitions_for};
use super::rebalance::rebalance;
use super::{Ring, RingDevice};

fn by_region(devices: &[RingDevice]) -> BTreeMap<&str, Vec<RingDevice>> {
    let mut regions = BTreeMap::<_, Vec<_>>::new();
    devices.iter().for_each(|device| regions.entry(&*device.region).or_default().push(device.clone()));
    regions
}

impl Ring {
    /// Builds a ring for `copies` of `distinct` fragments. Devices that are all in one region get one ring
    /// for them all. `None` when there are too few devices, or too few regions that have enough.
    pub fn for_copies(devices: &[RingDevice], distinct: usize, copies: usize) -> Option<Self> {
        let partitions = partitions_for(devices.len(), distinct * copies);
        Self::with_components(Vec::new(), devices, distinct, copies, partitions)
    }

    /// This ring with more copies, in the same partitions. Its present components stay as they are.
    pub fn grown(&self, devices: &[RingDevice], distinct: usize, copies: usize) -> Option<Self> {
        let kept = if self.components > 1 { self.split() } else { Vec::new() };
        Self::with_components(kept, devices, distinct, copies, 1 << self.partition_bits)
    }

    /// This ring, changed for `devices`. `None` when there are fewer devices than fragments. A component whose
    /// region has too few stays as it is.
    pub fn rebalanced(&self, devices: &[RingDevice]) -> Option<Self> {
        if self.components == 1 {
            return rebalance(self, devices);
        }
        let mut regions = by_region(devices);
        let in_own_region = |component: Self| {
            let own = component.region_among(devices).and_then(|region| regions.remove(region));
            own.and_then(|own| rebalance(&component, &own)).unwrap_or(component)
        };
        let ring = Self::join(&self.split().into_iter().map(in_own_region).collect::<Vec<_>>());
        // A device that stood in for one in another region may now be in its own region's component too.
        let repeats = |row: &[_]| (1..row.len()).any(|column| row[..column].contains(&row[column]));
        Some(if ring.table.chunks(ring.width()).any(repeats) { self.clone() } else { ring })
    }

    fn with_components(
        mut components: Vec<Self>,
        devices: &[RingDevice],
        distinct: usize,
        copies: usize,
        partitions: usize,
    ) -> Option<Self> {
        let regions = by_region(devices);
        if components.is_empty() && (copies == 1 || regions.len() == 1) {
            return build(devices, distinct * copies, partitions);
        }
        let is_used = |device: &RingDevice| components.iter().any(|ring| ring.table.contains(&device.id));
        let mut vacant: Vec<_> =
            regions.into_values().filter(|own| own.len() >= distinct && !own.iter().any(is_used)).collect();
        vacant.sort_by_key(|own| {
            std::cmp::Reverse(own.iter().map(|device| u128::from(device.weight)).sum::<u128>())
        });
        for own in vacant.get(..copies.checked_sub(components.len())?)? {
            components.push(build(own, distinct, partitions)?);
        }
        Some(Self::join(&components))
    }

    /// The region that has most of this ring's assignments.
    fn region_among<'a>(&self, devices: &'a [RingDevice]) -> Option<&'a str> {
        let regions: BTreeMap<_, _> = devices.iter().map(|device| (device.id, &*device.region)).collect();
        let mut assignments = BTreeMap::<&str, usize>::new();
        self.devices()
            .filter_map(|id| regions.get(&id))
            .for_each(|region| *assignments.entry(region).or_default() += 1);
        assignments.into_iter().max_by_key(|(_, count)| *count).map(|(region, _)| region)
    }

    fn split(&self) -> Vec<Self> {
        let count = usize::from(self.components);
        let component = |number| {
            let rows = self.table.chunks(self.width() / count).skip(number).step_by(count);
            Self {
                partition_bits: self.partition_bits,
                components: 1,
                table: rows.flatten().copied().collect(),
            }
        };
        (0..count).map(component).collect()
    }

    fn join(components: &[Self]) -> Self {
        let partition_bits = components[0].partition_bits;
        let row = |partition| components.iter().flat_map(move |ring| ring.primaries(partition)).copied();
        let table = (0..1 << partition_bits).flat_map(row).collect();
        Self { partition_bits, components: components.len() as u8, table }
    }
}
