//! Encodes the stored data below a directory again, under its policy.
//!
//! Towards a policy that is at least as strong, slices move, and so do all that share them. Towards a
//! weaker one, each file gets a copy: a snapshot or a clone elsewhere keeps its protection.
//! Bytes that are lost stay where they are. The work stops before it takes the room that is left for writes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::forecast::Forecaster;
use super::policy_change::{ChangeRun, MAX_PASSES, unless_gone};
use super::rehearsal::bytes_for_writes;
use crate::fs::data::plan::Part;
use crate::fs::data::{Copier, LossFinder, Reader, WritePath};
use crate::fs::namespace::schema::{self, Origin, PackId};
use crate::fs::namespace::{Namespace, extents, volume};
use crate::fs::space::{Admission, Garbage};
use crate::fs::{FsError, Inode, InodeId, Kind, Parts};
use crate::heal::Damage;
use crate::ids::PolicyId;
use crate::meta::View;
use crate::object::{ObjectError, ObjectStore};
use crate::ring::RingDevice;

/// Each pack is read once for this many parts of files, which take about 80 bytes each.
const PARTS_AT_ONCE: usize = if cfg!(test) { 16 } else { 1 << 19 };

struct Move {
    origin: Origin,
    range: Range<usize>,
    /// The file and the offset in it, if it gets a copy of its own.
    copy_for: Option<(InodeId, u64)>,
}

struct Pass {
    moves: BTreeMap<PackId, Vec<Move>>,
    waiting: usize,
    has_found_work: bool,
    /// Why a pack could not be read. The others are moved all the same.
    failure: Option<FsError>,
    losses: LossFinder,
    /// The pack that was last looked up, and the policy of its data.
    last_source: Option<(PackId, PolicyId)>,
    /// A forecast has shown that the rest of the migration gives back what it takes of the room for writes.
    may_borrow_room: bool,
}

pub struct Reencoder {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    write_path: Arc<dyn WritePath>,
    reader: Arc<Reader>,
    copier: Arc<Copier>,
    garbage: Arc<Garbage>,
    admission: Arc<Admission>,
    forecaster: Forecaster,
}

/// Fails unless the policy has enough devices online. With fewer, a copy would have less margin than the
/// policy gives, and perhaps less than its original.
pub(super) fn check_devices(objects: &ObjectStore, policy: PolicyId) -> Result<(), FsError> {
    let topology = objects.topology();
    let target = topology.policy(policy)?;
    let (online, needed) = (objects.takers_for(target).len(), target.narrowest().scheme.width());
    if online < needed { Err(ObjectError::TooFewDevices { online, needed }.into()) } else { Ok(()) }
}

/// A directory as it is now, and then what each snapshot has of it, the newest first.
pub(super) fn tops_in_every_state(view: &dyn View, top: InodeId) -> Result<Vec<InodeId>, FsError> {
    let (mut tops, own) = (vec![top], schema::volumes().get(view, &Inode::load(view, top)?.volume)?);
    for (id, snapshot) in schema::snapshots().all(view)?.into_iter().rev() {
        if volume::is_below(view, InodeId(snapshot.volume), &[top])? {
            tops.push(InodeId(snapshot.volume).within(id));
        } else if top.0 < snapshot.next_inode
            && own.as_ref().is_none_or(|own| own.is_covered_by(id, snapshot.volume))
        {
            tops.push(top.within(id));
        }
    }
    Ok(tops)
}

impl Reencoder {
    pub fn new(parts: &Parts) -> Self {
        Self {
            objects: parts.objects.clone(),
            namespace: parts.namespace.clone(),
            write_path: parts.write_path.clone(),
            reader: parts.reader.clone(),
            copier: parts.copier.clone(),
            garbage: parts.garbage.clone(),
            admission: parts.admission.clone(),
            forecaster: Forecaster::new(parts),
        }
    }

    pub fn run(&self, run: &mut ChangeRun) -> Result<(), FsError> {
        for _ in 0..MAX_PASSES {
            self.write_path.flush()?;
            self.garbage.collect()?;
            if !self.has_other_packs(run.change.policy)? {
                return Ok(());
            }
            let mut pass = Pass {
                moves: BTreeMap::new(),
                waiting: 0,
                has_found_work: false,
                failure: None,
                losses: LossFinder::new(self.objects.clone(), self.reader.clone()),
                last_source: None,
                may_borrow_room: false,
            };
            for top in self.namespace.view(|view| tops_in_every_state(view, run.top))? {
                run.walk(top, |run, _, id, inode| self.visit(run, &mut pass, id, inode))?;
                self.move_waiting(run, &mut pass)?;
            }
            pass.failure.map_or(Ok(()), Err)?;
            if !pass.has_found_work {
                return Ok(());
            }
        }
        Err(FsError::Restless)
    }

    fn has_other_packs(&self, policy: PolicyId) -> Result<bool, FsError> {
        let mut has_others = false;
        self.namespace.walk(schema::usage(), |_, usage| {
            has_others |= usage.policy != policy;
            Ok(())
        })?;
        Ok(has_others)
    }

    /// Notes what a file has under other policies. Returns whether to enter a directory.
    fn visit(
        &self,
        run: &mut ChangeRun,
        pass: &mut Pass,
        id: InodeId,
        inode: &Inode,
    ) -> Result<bool, FsError> {
        let target = run.change.policy;
        // An inode in a snapshot follows the live inode's policy, if the live one still has a name.
        let belongs = match id.in_a_snapshot() {
            Some((_, own_id)) => {
                let now = unless_gone(self.namespace.inode(own_id))?.filter(|now| now.links > 0);
                now.map_or(!inode.has_own_policy || inode.policy == target, |now| now.policy == target)
            }
            None => inode.policy == target,
        };
        if !belongs || inode.kind != Kind::File {
            return Ok(belongs);
        }
        let topology = self.objects.topology();
        let tolerance = |policy: PolicyId| topology.policy_or_strongest(policy).layout.tolerance();
        unless_gone(self.reader.each_part(id, |offset, Part { pack, origin, range, pieces, .. }| {
            let source = self.source_of(pass, pack)?;
            if source == Some(target) {
                return Ok(());
            }
            let (Some(source), Some(pieces)) = (source, pieces) else {
                // The pack is still in the write buffer, or has just been compacted. The next pass finds its bytes.
                pass.has_found_work = true;
                return Ok(());
            };
            let object = &pieces.stored.object;
            if pass.losses.in_pack(&pieces).is_some_and(|lost| lost.covers(range.clone())) {
                // The change stays unfinished while a device may yet bring these bytes back.
                let is_away = |device: &RingDevice| self.objects.devices.online_slot_of(device.id).is_none();
                if topology.devices.iter().any(is_away) || Damage::known(&self.objects, object).is_none() {
                    let segment = pieces.stored_range(&range).start / object.layout.segment_size.bytes();
                    pass.failure = Some(ObjectError::Unreadable { object: object.id, segment }.into());
                }
                return Ok(());
            }
            let is_weakened = tolerance(target) < tolerance(source);
            if !(is_weakened && id.is_read_only()) {
                let copy_for = is_weakened.then_some((id, offset));
                pass.moves.entry(pack).or_default().push(Move { origin, range, copy_for });
                (pass.waiting, pass.has_found_work) = (pass.waiting + 1, true);
            }
            if pass.waiting >= PARTS_AT_ONCE { self.move_waiting(run, pass) } else { Ok(()) }
        }))?;
        Ok(false)
    }

    /// The policy that a pack's data belongs to. An object on the tier has the tier's instead.
    fn source_of(&self, pass: &mut Pass, pack: PackId) -> Result<Option<PolicyId>, FsError> {
        if pass.last_source.is_none_or(|(last, _)| last != pack) {
            let usage = self.namespace.view(|view| schema::usage().get(view, &pack))?;
            pass.last_source = usage.map(|usage| (pack, usage.policy));
        }
        Ok(pass.last_source.map(|(_, policy)| policy))
    }

    /// Fails unless so many bytes leave room for writes, now or once all has been moved.
    fn leave_room(&self, run: &mut ChangeRun, pass: &mut Pass, bytes: usize) -> Result<(), FsError> {
        if pass.may_borrow_room {
            return Ok(());
        }
        let (top, change) = (run.top, run.change);
        let for_writes = bytes_for_writes(self.admission.usable_space(change.policy).total_bytes);
        match self.admission.admit_growth(change.policy, bytes + for_writes as usize) {
            Err(FsError::NoSpace) => {
                pass.may_borrow_room =
                    self.forecaster.forecast(top, change, &mut |_| run.check_on(0))?.fits();
                if pass.may_borrow_room { Ok(()) } else { Err(FsError::NoSpace) }
            }
            admitted => admitted,
        }
    }

    fn move_waiting(&self, run: &mut ChangeRun, pass: &mut Pass) -> Result<(), FsError> {
        let policy = run.change.policy;
        let admit = |bytes| {
            check_devices(&self.objects, policy)?;
            self.admission.admit_growth(policy, bytes)
        };
        pass.waiting = 0;
        for (pack, mut moves) in std::mem::take(&mut pass.moves) {
            admit(0)?;
            let unpacked = self.copier.unpack(pack).unwrap_or_else(|error| {
                pass.failure = Some(error);
                None
            });
            let Some(mut unpacked) = unpacked else { continue };
            moves.sort_by_key(|planned| planned.range.start);
            // Clones may have the pack's bytes copied many times over, so room is asked for a pack's length at a time.
            let mut admitted_bytes = 0;
            for Move { origin, range, copy_for } in moves {
                let length = range.len() as u64;
                if admitted_bytes < range.len() {
                    admitted_bytes = range.len().max(unpacked.object().length as usize);
                    self.leave_room(run, pass, admitted_bytes)?;
                }
                admitted_bytes -= range.len();
                match copy_for {
                    None => unpacked.relocate(origin, length, policy, &admit)?,
                    Some((file, offset)) => {
                        unpacked.copy(range, policy, &admit, move |transaction, part, to| {
                            extents::repoint(
                                transaction,
                                file,
                                &(offset + part.start..offset + part.end),
                                origin.skip(part.start),
                                to,
                            )
                        })?
                    }
                }
                run.check_on(length)?;
            }
        }
        Ok(())
    }
}
