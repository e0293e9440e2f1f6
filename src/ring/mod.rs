//! The ring: a table from partition to primary devices, and an order of handoffs. Pure.
//!
//! The table is stored, not recomputed, so a later builder can change without moving data.

mod build;
mod domains;
mod rebalance;
mod regions;
mod stored;

use twox_hash::XxHash3_64;

use crate::ids::{DeviceId, ObjectId};
pub use domains::{DISK_LEVEL, DomainCaps, DomainPath, LEVELS};

/// What placement knows of a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RingDevice {
    pub id: DeviceId,
    pub weight: u64,
    pub region: String,
    pub zone: String,
    pub host: String,
    /// Directories on one disk have the same name here.
    pub disk: String,
}

impl RingDevice {
    /// A name for the disk whose first device is `first`. The kernel's own names change between boots.
    pub fn disk_named_after(first: DeviceId) -> String {
        format!("#{:05}", first.0)
    }

    /// Failure domains, widest first.
    fn domains(&self) -> [&str; LEVELS] {
        [&self.region, &self.zone, &self.host, &self.disk]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ring {
    partition_bits: u8,
    /// How many component rings the columns are divided into, each in a region of its own.
    components: u8,
    /// One row for each partition, one column for each fragment index.
    table: Vec<DeviceId>,
}

impl Ring {
    /// Whether a ring that was read from a device has the shape that its users rely on.
    pub fn has_width(&self, width: usize) -> bool {
        (1..=24).contains(&self.partition_bits)
            && self.components > 0
            && width.is_multiple_of(self.components.into())
            && self.table.len() == width << self.partition_bits
    }

    /// How many regions have a whole copy.
    pub fn regions(&self) -> usize {
        self.components.into()
    }

    pub fn partition_of(&self, object: ObjectId) -> u32 {
        let hash = XxHash3_64::oneshot_with_seed(object.epoch.into(), &object.microseconds.to_le_bytes());
        (hash >> (64 - self.partition_bits)) as u32
    }

    pub fn has_partition(&self, partition: u32) -> bool {
        partition >> self.partition_bits == 0
    }

    /// The home of each fragment index.
    pub fn primaries(&self, partition: u32) -> &[DeviceId] {
        &self.table[partition as usize * self.width()..][..self.width()]
    }

    /// The device in each assignment.
    pub fn devices(&self) -> impl Iterator<Item = DeviceId> {
        self.table.iter().copied()
    }

    /// Gives every assignment of `old` to `new`.
    pub fn with_replaced(&self, old: DeviceId, new: DeviceId) -> Self {
        Self {
            table: self.table.iter().map(|&device| if device == old { new } else { device }).collect(),
            ..*self
        }
    }

    /// This ring of one component with another width, in the same partitions. The indexes that stay keep their
    /// homes. `None` when there are fewer devices than fragments.
    pub fn resized(&self, devices: &[RingDevice], width: usize) -> Option<Self> {
        let mut table = Vec::new();
        for (partition, row) in (0..).zip(self.table.chunks(self.width())).filter(|_| devices.len() >= width)
        {
            let kept = &row[..width.min(row.len())];
            let (mut taken, mut others): (Vec<_>, Vec<_>) =
                devices.iter().partition(|one| kept.contains(&one.id));
            handoff_order(partition, &mut others);
            table.extend(kept);
            for _ in kept.len()..width {
                let next = take_farthest(&mut others, &taken)?;
                table.push(next.id);
                taken.push(next);
            }
        }
        Some(Self { table, ..*self }).filter(|ring| ring.has_width(width))
    }

    fn width(&self) -> usize {
        self.table.len() >> self.partition_bits
    }
}

/// Orders `candidates` as handoffs for a partition: a weighted draw that is the same every time.
pub fn handoff_order(partition: u32, candidates: &mut [&RingDevice]) {
    let score = |device: &RingDevice| {
        let hash = XxHash3_64::oneshot_with_seed(partition.into(), &device.id.0.to_le_bytes());
        let uniform = ((hash >> 11) + 1) as f64 / (1_u64 << 53) as f64;
        -uniform.ln() / device.weight as f64
    };
    candidates.sort_by(|a, b| score(a).total_cmp(&score(b)));
}

/// Takes the candidate that shares the fewest failure domains with `taken`; the earliest on a tie.
pub fn take_farthest<'a>(
    candidates: &mut Vec<&'a RingDevice>,
    taken: &[&RingDevice],
) -> Option<&'a RingDevice> {
    let crowding = |candidate: &RingDevice| {
        [1, 2, 3, 4].map(|depth| {
            taken.iter().filter(|other| other.domains()[..depth] == candidate.domains()[..depth]).count()
        })
    };
    let farthest = (0..candidates.len()).min_by_key(|&position| crowding(candidates[position]))?;
    Some(candidates.remove(farthest))
}

#[cfg(test)]
mod tests;
