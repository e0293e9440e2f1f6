//! Sees each change that a node has made, and notes those of a writer that had been deposed by then.

use std::collections::{BTreeMap, BTreeSet};

use super::tally::trace;
use crate::device::ROOT_PATH;
use crate::device::node::wire::Change;

pub const AFTER_A_CLAIM: &str = "a deposed writer has changed a device that its successor had claimed";
pub const AFTER_A_ROOT: &str = "a deposed writer has changed a device that its successor had gone on with";
pub const OVER_A_ROOT: &str = "a deposed writer has replaced its successor's root record";

#[derive(Default)]
pub struct Witness {
    disks: BTreeMap<usize, Owner>,
    pub breaches: BTreeSet<&'static str>,
}

/// The latest writer whose root record is durable on a disk.
#[derive(Default)]
struct Owner {
    epoch: u32,
    /// How many root records this writer has written to the disk. The first is its claim.
    records: u32,
    /// The session that has renamed a record into place, and has not synced the directory yet.
    renamer: Option<u64>,
}

impl Witness {
    pub fn note(&mut self, disk: usize, (session, epoch): (Option<u64>, u32), change: &Change) {
        let owner = self.disks.entry(disk).or_default();
        let is_of_root = matches!(change, Change::Rename { to, .. } if to == ROOT_PATH);
        if epoch < owner.epoch && !matches!(change, Change::Close { .. }) {
            trace(format_args!("epoch {epoch} on disk {disk}, which is of {}: {change:?}", owner.epoch));
            self.breaches.insert(if owner.records > 1 { AFTER_A_ROOT } else { AFTER_A_CLAIM });
            self.breaches.extend(is_of_root.then_some(OVER_A_ROOT));
        } else if is_of_root {
            owner.renamer = session;
        } else if matches!(change, Change::SyncDirectory { path } if path.is_empty())
            && owner.renamer.take_if(|renamer| Some(*renamer) == session).is_some()
        {
            owner.records = if epoch == owner.epoch { owner.records + 1 } else { 1 };
            owner.epoch = epoch;
        }
    }
}
