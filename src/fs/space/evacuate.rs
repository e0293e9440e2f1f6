//! Moves the live slices out of one pack, to compact it, to reshape it or to take it off the tier.
//!
//! A pack with a lost byte in use cannot be freed, so moving the rest would only take space. From such a
//! pack, only the bytes that repair cannot protect in place are moved.

use std::sync::Arc;

use super::WriteGate;
use crate::archive::ObjectInfo;
use crate::fs::FsError;
use crate::fs::data::pieces::Pieces;
use crate::fs::data::{Base, Copier, Destination, PackLoss};
use crate::fs::namespace::schema::{self, Origin, PackId, Slice};
use crate::fs::namespace::{InodeId, Namespace};
use crate::heal::Damage;
use crate::ids::PolicyId;
use crate::object::ObjectStore;

/// Fails unless the given number of bytes may be added under a policy. It is asked for a move that frees nothing.
pub type AdmitGrowth<'a> = &'a dyn Fn(PolicyId, usize) -> Result<(), FsError>;

struct Plan {
    /// Each move is a first byte and a length.
    moves: Vec<(Origin, u64)>,
    /// Nothing that is in use stays behind.
    empties: bool,
}

pub struct Evacuator {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    copier: Arc<Copier>,
    gate: Arc<WriteGate>,
}

impl Evacuator {
    pub fn new(base: &Base, copier: Arc<Copier>, gate: Arc<WriteGate>) -> Self {
        Self { objects: base.objects.clone(), namespace: base.namespace.clone(), copier, gate }
    }

    /// Whether a damaged pack has anything to move.
    pub fn is_due(&self, pack: PackId, is_thorough: bool) -> Result<bool, FsError> {
        let store = &self.objects;
        let Some(pieces) = self.namespace.view(|view| Pieces::load(view, pack))? else { return Ok(false) };
        let object = &pieces.stored.object;
        if !is_thorough && self.awaits_devices(object) {
            return Ok(false);
        }
        let damage = Damage::of(store, object);
        Ok(damage.has_broken_stripes()
            && !self.plan(pack, object, &PackLoss::new(&pieces, &damage))?.moves.is_empty())
    }

    /// Returns whether the pack was emptied. Files of up to `small_bytes` become residents of the tier.
    pub fn run(
        &self,
        pack: PackId,
        to: Destination,
        small_bytes: Option<u64>,
        admit_growth: AdmitGrowth,
    ) -> Result<bool, FsError> {
        let mut unpacked = match self.copier.unpack(pack) {
            Ok(Some(unpacked)) => unpacked,
            Ok(None) => return Ok(false),
            Err(FsError::Object(error)) => {
                log::warn!("not compacting an object: {error}");
                return Ok(false);
            }
            Err(error) => return Err(error),
        };
        let Plan { moves, empties } = self.plan(pack, unpacked.object(), &unpacked.loss)?;
        let admit = |bytes| if empties { self.gate.admit_upkeep() } else { admit_growth(to.policy, bytes) };
        // Each move passes over the bytes that have left the pack already.
        for (origin, length) in
            small_bytes.filter(|_| empties).map_or(Ok(Vec::new()), |max| self.small(pack, max))?
        {
            unpacked.relocate(origin, length, Destination { is_resident: true, ..to }, &admit)?;
        }
        match moves.into_iter().try_for_each(|(origin, length)| unpacked.relocate(origin, length, to, &admit))
        {
            Err(FsError::NoSpace) if !empties => Ok(false),
            moved => moved.map(|()| empties),
        }
    }

    /// What files that are still small have written to the pack, in its order.
    fn small(&self, pack: PackId, max_bytes: u64) -> Result<Vec<(Origin, u64)>, FsError> {
        let mut runs = Vec::new();
        for (file, ()) in self.namespace.view(|view| schema::small_files(pack).all(view))? {
            let extents =
                self.namespace.view(|view| match schema::inode(InodeId(file)).get(view, &())? {
                    Some(inode) if inode.size <= max_bytes && !inode.is_untrimmed => {
                        schema::extents(InodeId(file)).all(view)
                    }
                    _ => Ok(Vec::new()),
                })?;
            let own = extents.into_iter().filter(|(_, extent)| extent.origin.pack == pack);
            runs.extend(own.map(|(_, extent)| (extent.origin, extent.length)));
        }
        runs.sort_unstable_by_key(|(origin, _)| origin.offset);
        Ok(runs)
    }

    fn plan(&self, pack: PackId, object: &ObjectInfo, loss: &PackLoss) -> Result<Plan, FsError> {
        let slices = self.slices(pack)?;
        let empties = slices.iter().all(|(_, slice)| !loss.lost.overlaps(slice.range()));
        if !empties && self.awaits_devices(object) {
            return Ok(Plan { moves: Vec::new(), empties });
        }
        let is_narrow = !self.objects.topology().policy_or_strongest(object.policy).is_met_by(object.layout);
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
        let store = &self.objects;
        store.lacks_archives(object)
            && store.topology().staying().any(|device| store.devices.online_slot_of(device.id).is_none())
    }

    /// The slices that are in the pack now, in its order.
    fn slices(&self, pack: PackId) -> Result<Vec<(Origin, Slice)>, FsError> {
        let guests = self.namespace.view(|view| schema::guests(pack).all(view))?;
        let mut held = Vec::new();
        for origin in guests.into_iter().map(|(origin, ())| origin).chain([pack]) {
            self.namespace.walk(schema::slices(origin), |offset, slice| {
                held.extend((slice.pack == pack).then_some((Origin { pack: origin, offset }, slice)));
                Ok(())
            })?;
        }
        held.sort_by_key(|(_, slice)| slice.offset);
        Ok(held)
    }
}
