//! Empties a batch of packs into new ones, makes that durable, and frees the old objects.

use std::sync::Arc;

use super::Garbage;
use super::evacuate::{AdmitGrowth, Evacuator};
use crate::archive::ObjectInfo;
use crate::fs::FsError;
use crate::fs::data::{Base, Destination, WritePath};
use crate::fs::namespace::schema::PackId;
use crate::object::ObjectStore;

pub struct Move {
    pub pack: PackId,
    pub object: ObjectInfo,
    pub to: Destination,
    /// Files up to this size become residents of the tier instead.
    pub small_bytes: Option<u64>,
}

pub struct Mover {
    objects: Arc<ObjectStore>,
    evacuator: Evacuator,
    write_path: Arc<dyn WritePath>,
    garbage: Arc<Garbage>,
}

impl Mover {
    pub fn new(
        base: &Base,
        evacuator: Evacuator,
        write_path: Arc<dyn WritePath>,
        garbage: Arc<Garbage>,
    ) -> Self {
        Self { objects: base.objects.clone(), evacuator, write_path, garbage }
    }

    pub(super) fn evacuator(&self) -> &Evacuator {
        &self.evacuator
    }

    /// Returns how many packs were emptied.
    pub(super) fn empty(&self, batch: &[Move], admit_growth: AdmitGrowth) -> Result<u64, FsError> {
        // Placement counts on the old objects' room, so that on a full pool the copies of elastic packs go to the
        // same devices.
        let pledges: Vec<_> = batch.iter().flat_map(|one| self.objects.expect_freed(&one.object)).collect();
        let mut emptied = 0;
        for Move { pack, to, small_bytes, .. } in batch {
            emptied += u64::from(self.evacuator.run(*pack, *to, *small_bytes, admit_growth)?);
        }
        self.write_path.flush_around_streams()?;
        drop(pledges);
        self.garbage.collect()?;
        Ok(emptied)
    }
}
