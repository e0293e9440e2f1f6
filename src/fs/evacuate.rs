//! Moves the live slices out of one pack, for compaction.
//!
//! A pack with a lost byte in use cannot be freed, so moving the rest would only take space. Of such
//! a pack just the bytes move that repair cannot protect where they are.

use super::compact::Effort;
use super::loss::PackLoss;
use super::pieces::Pieces;
use super::schema::{self, Origin, PackId, Slice};
use super::unpacked::Unpacked;
use super::{Filesystem, FsError};
use crate::archive::ObjectInfo;
use crate::heal::{Damage, is_unreadable};
use crate::ids::PolicyId;
use crate::object::ObjectStore;

pub struct Evacuation<'a> {
    fs: &'a Filesystem,
    pack: PackId,
}

struct Plan {
    /// Each is a first byte and a length.
    moves: Vec<(Origin, u64)>,
    /// Nothing that is in use stays behind.
    empties: bool,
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

    /// Whether a damaged pack has anything to move.
    pub fn is_due(&self, effort: Effort) -> Result<bool, FsError> {
        let store = &self.fs.objects;
        let Some(pieces) = self.fs.meta.view(|view| Pieces::load(view, self.pack))? else { return Ok(false) };
        let object = &pieces.stored.object;
        if effort != Effort::Thorough && self.awaits_devices(object) {
            return Ok(false);
        }
        let damage = Damage::of(store, object);
        Ok(damage.has_broken_stripes()
            && !self.plan(object, &PackLoss::new(&pieces, &damage))?.moves.is_empty())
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
        let Plan { moves, empties } = self.plan(unpacked.object(), &unpacked.loss)?;
        let admit =
            |bytes| if empties { self.fs.admit_upkeep() } else { self.fs.admit_growth(policy, bytes) };
        match moves
            .into_iter()
            .try_for_each(|(origin, length)| unpacked.relocate(origin, length, policy, &admit))
        {
            Err(FsError::NoSpace) if !empties => Ok(false),
            moved => moved.map(|()| empties),
        }
    }

    fn plan(&self, object: &ObjectInfo, loss: &PackLoss) -> Result<Plan, FsError> {
        let slices = self.slices()?;
        let empties = slices.iter().all(|(_, slice)| !loss.lost.overlaps(slice.range()));
        if !empties && self.awaits_devices(object) {
            return Ok(Plan { moves: Vec::new(), empties });
        }
        let is_narrow = self.fs.objects.topology().policy_or_strongest(object.policy).layout != object.layout;
        let mut moves = Vec::new();
        for (origin, slice) in slices {
            let runs = match empties || is_narrow {
                true => vec![slice.range()],
                false => loss.unprotected.within(slice.range()).collect(),
            };
            let readable = runs.into_iter().flat_map(|run| loss.lost.outside(run));
            moves
                .extend(readable.map(|run| (origin.skip(run.start as u64 - slice.offset), run.len() as u64)));
        }
        Ok(Plan { moves, empties })
    }

    /// Whether the object lacks archives while a device is away, which is likely to have them.
    fn awaits_devices(&self, object: &ObjectInfo) -> bool {
        let store = &self.fs.objects;
        store.lacks_archives(object)
            && store.topology().staying().any(|device| store.devices.online_slot_of(device.id).is_none())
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
