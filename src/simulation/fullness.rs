//! Judges whether a pool may be full, from the model and the drives, and lets another program fill drives.
//!
//! The judgement uses only the pool's layouts and members, and none of its accounting.

use std::sync::Arc;

use super::model::Model;
use super::world::{Drive, Fault, Machine};
use crate::object::{Policy, Topology};

/// The other program's file.
const FOREIGN_PATH: &str = "foreign";
/// The largest write that is drawn.
const MAX_WRITE_BYTES: u64 = 80_000;
/// The rows of an inode and its names.
const INODE_BYTES: u64 = 200;
/// A write of a thousand bytes, which is the common size, leaves two rows of about thirty bytes.
const DATA_BYTES_FOR_A_ROW_BYTE: u64 = 16;
/// The room for metadata, in quarters of its size: the checkpoints, and one and a quarter rewrites of them.
const METADATA_QUARTERS: u64 = 9;
/// A drive may have two whole copies of a checkpoint.
const MAX_CHECKPOINT_COPIES: u64 = 2;
/// Labels, roots, a journal just begun, and the footers of archives.
const FIXED_BYTES: u64 = 32 << 10;

impl Drive {
    /// Has the other program take every free byte. A power cut gives them back.
    pub fn fill(&mut self) {
        let bytes = self.foreign_bytes() + self.capacity_bytes.saturating_sub(self.disk.used_bytes());
        let number = self.disk.create(FOREIGN_PATH).unwrap();
        self.disk.files.get_mut(&number).unwrap().visible = Arc::new(vec![0; bytes as usize]);
    }

    pub fn unfill(&mut self) {
        if self.disk.remove(FOREIGN_PATH).is_ok() {
            self.disk.sync_directory("").unwrap();
        }
    }

    fn foreign_bytes(&self) -> u64 {
        self.disk.file(FOREIGN_PATH).map_or(0, |file| file.visible.len() as u64)
    }

    /// What the pool may put on this drive before it has to refuse data.
    fn room(&self) -> u64 {
        let reserve = (self.capacity_bytes / 8).min(1 << 20);
        let capacity = if self.fault == Some(Fault::Full) { 0 } else { self.capacity_bytes };
        capacity.saturating_sub(self.foreign_bytes() + reserve + FIXED_BYTES)
    }
}

/// Whether ENOSPC could be true of `model`. While `is_troubled`, objects may have been narrowed to whole
/// copies, and any drive may be one that the pool cannot do without.
pub fn may_be_full(model: &Model, machine: &Machine, topology: &Topology, is_troubled: bool) -> bool {
    let (mut data_bytes, mut row_bytes) = (MAX_WRITE_BYTES, 0);
    for node in model.nodes.values() {
        data_bytes += node.bytes.len() as u64;
        row_bytes += INODE_BYTES + node.xattr.as_ref().map_or(0, Vec::len) as u64;
    }
    row_bytes += data_bytes / DATA_BYTES_FOR_A_ROW_BYTE;
    let metadata_bytes = row_bytes * MAX_CHECKPOINT_COPIES * METADATA_QUARTERS / 4;

    let layouts = || topology.named_policies().map(Policy::narrowest);
    // Checksums and the dead bytes that compaction leaves come to less than a thirty-second.
    let data_bytes = data_bytes + data_bytes / 32;
    let fewest_fragments = layouts().map(|layout| layout.scheme.data() as u64).min().unwrap();
    let on_one_drive = if is_troubled { data_bytes } else { data_bytes / fewest_fragments };
    let on_all_drives = layouts().map(|layout| layout.raw_bytes(data_bytes)).max().unwrap();

    let lacks_drives = |policy: &Policy| {
        let own = topology.staying().filter(|device| policy.allows(device.id));
        let drives =
            own.map(|device| &machine.drives[topology.locations[&device.id].parse::<usize>().unwrap()]);
        let mut rooms: Vec<_> = drives.map(|drive| drive.room().saturating_sub(metadata_bytes)).collect();
        rooms.sort_unstable();
        // The pool is full once so many drives are full that the rest are too few for one object.
        let spare = if is_troubled { 0 } else { rooms.len().saturating_sub(policy.layout.scheme.width()) };
        rooms.truncate(spare + 1);
        rooms.iter().all(|room| *room <= on_one_drive)
            && rooms.iter().sum::<u64>() <= on_all_drives.max(on_one_drive)
    };
    topology.policies().any(lacks_drives)
}
