//! Moves the live slices out of one pack, for compaction.

use super::compact::Effort;
use super::schema::{self, Origin, PackId, Slice};
use super::unpacked::Unpacked;
use super::{Filesystem, FsError};
use crate::archive::ObjectInfo;
use crate::heal::is_unreadable;
use crate::ids::PolicyId;
use crate::object::ObjectStore;

pub struct Evacuation<'a> {
    fs: &'a Filesystem,
    pack: PackId,
}

/// Whether part of a pack's object is known to be lost.
pub fn is_damaged(store: &ObjectStore, object: &ObjectInfo) -> bool {
    // Another mount may have stored it since the devices were listed.
    store.look_for(object);
    is_unreadable(store, object)
}

impl<'a> Evacuation<'a> {
    pub fn of(fs: &'a Filesystem, pack: PackId) -> Self {
        Self { fs, pack }
    }

    /// Whether a damaged pack is worth reading again.
    pub fn is_due(&self, effort: Effort) -> Result<bool, FsError> {
        Ok(effort == Effort::Thorough)
    }

    /// Returns whether the pack was emptied.
    pub fn run(&self, policy: PolicyId) -> Result<bool, FsError> {
        let mut unpacked = match Unpacked::read(self.fs, self.pack) {
            Ok(Some(unpacked)) => unpacked,
            Ok(None) => return Ok(false),
            Err(FsError::Object(error)) => {
                log::warn!("not compacting an object: {error}");
                return Ok(false);
            }
            Err(error) => return Err(error),
        };
        for (origin, slice) in self.slices()? {
            unpacked.relocate(origin, slice.length, policy, &|_| self.fs.admit_upkeep())?;
        }
        Ok(true)
    }

    /// The slices that are in the pack now, in its order.
    fn slices(&self) -> Result<Vec<(Origin, Slice)>, FsError> {
        let guests = self.fs.meta.view(|view| schema::guests(self.pack).all(view))?;
        let mut held = Vec::new();
        for origin in guests.into_iter().map(|(origin, ())| origin).chain([self.pack]) {
            self.fs.walk(schema::slices(origin), |offset, slice| {
                held.extend((slice.pack == self.pack).then_some((Origin { pack: origin, offset }, slice)));
                Ok(())
            })?;
        }
        held.sort_by_key(|(_, slice)| slice.offset);
        Ok(held)
    }
}
