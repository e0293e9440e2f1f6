//! Says what a migration would encode again, and whether that fits. It changes nothing.
//!
//! It keeps sums for each pack, and nothing for each file. So bytes that several files or snapshots share are
//! counted for each of them, up to what the pack has in use.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::policy_change::{keeps_its_policy, unless_gone};
use super::reencode::{check_devices, tops_in_every_state};
use super::rehearsal::{Freed, Move, bytes_for_writes, rehearse};
use crate::fs::data::plan::Part;
use crate::fs::data::{Reader, THOROUGH_DEAD_DIVISOR};
use crate::fs::namespace::schema::{self, PackId, ReservedTotals, StoredPack, Usage};
use crate::fs::namespace::{Namespace, TreeWalk, slices};
use crate::fs::space::Admission;
use crate::fs::{FsError, Inode, InodeId, Kind, Parts, PolicyChange};
use crate::ids::PolicyId;
use crate::object::{Compression, ObjectStore, Topology};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Forecast {
    /// The data that would be encoded again.
    pub bytes: u64,
    /// How much of that would be moved before the room ran out.
    pub fitting_bytes: u64,
    /// How much more room the policy would need. Zero if all fits.
    pub short_bytes: u64,
    /// The part of `bytes` whose old copy stays, for snapshots or clones that keep their stronger policy.
    pub kept_bytes: u64,
    /// The free bytes before and after are both under the new policy.
    pub free_bytes_before: u64,
    pub free_bytes_after: u64,
    /// The new policy compresses data that is not compressed yet, which is counted at its full size.
    pub may_compress: bool,
}

impl Forecast {
    pub fn fits(&self) -> bool {
        self.short_bytes == 0
    }
}

/// What a walk has found of one pack.
struct Tally {
    usage: Usage,
    stored: Option<StoredPack>,
    /// Bytes that are copied once, however often they are found.
    shared_bytes: u64,
    /// Bytes of which each file gets a copy of its own.
    own_bytes: u64,
    /// Bytes that the files let go of.
    released_bytes: u64,
    /// Bytes that a snapshot goes on holding.
    held_bytes: u64,
}

impl Tally {
    fn moved_bytes(&self) -> u64 {
        self.own_bytes.saturating_add(self.shared_bytes.min(self.usage.live_bytes))
    }

    fn freed_bytes(&self) -> u64 {
        self.released_bytes.min(self.usage.live_bytes).saturating_sub(self.held_bytes)
    }
}

struct Survey {
    topology: Arc<Topology>,
    change: PolicyChange,
    packs: BTreeMap<PackId, Tally>,
    files: u64,
    /// The reservations of the files that get the policy, by the one that they have now.
    reserved: ReservedTotals,
}

/// Is told how many files have been looked at. An error ends the walk.
pub type OnFiles<'a> = dyn FnMut(u64) -> Result<(), FsError> + 'a;

pub struct Forecaster {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    reader: Arc<Reader>,
    admission: Arc<Admission>,
}

/// What so many of a pack's plain bytes take of its object.
fn as_stored(stored: &StoredPack, plain_bytes: u64) -> u64 {
    let bytes = u128::from(plain_bytes) * u128::from(stored.object.length) / u128::from(stored.length.max(1));
    u64::try_from(bytes).unwrap_or(u64::MAX)
}

impl Forecaster {
    pub fn new(parts: &Parts) -> Self {
        Self {
            objects: parts.objects.clone(),
            namespace: parts.namespace.clone(),
            reader: parts.reader.clone(),
            admission: parts.admission.clone(),
        }
    }

    /// Whether `policy` has room for a copy of all that is stored under others. Walks no directory.
    pub fn all_would_fit(&self, policy: PolicyId) -> Result<bool, FsError> {
        let space = self.admission.usable_space(policy);
        let reserved_bytes = self.admission.free_space().reserved_bytes();
        // Twice the reserved bytes cover their margin.
        let mut needed_bytes =
            bytes_for_writes(space.total_bytes).saturating_add(reserved_bytes.saturating_mul(2));
        self.namespace.walk(schema::usage(), |_, usage| {
            if usage.policy != policy {
                needed_bytes = needed_bytes.saturating_add(usage.live_bytes);
            }
            Ok(())
        })?;
        Ok(needed_bytes <= space.free_bytes)
    }

    /// `change` need not have been begun. Fails if the migration would have to wait for devices.
    pub fn forecast(
        &self,
        top: InodeId,
        change: PolicyChange,
        watch: &mut OnFiles,
    ) -> Result<Forecast, FsError> {
        let mut survey = Survey {
            topology: self.objects.topology(),
            change,
            packs: BTreeMap::new(),
            files: 0,
            reserved: ReservedTotals::default(),
        };
        if change.migrates {
            check_devices(&self.objects, change.policy)?;
            self.namespace.walk(schema::usage(), |pack, usage| {
                let [shared_bytes, own_bytes, released_bytes, held_bytes] = [0; 4];
                let tally =
                    Tally { usage, stored: None, shared_bytes, own_bytes, released_bytes, held_bytes };
                survey.packs.insert(pack, tally);
                Ok(())
            })?;
            for state in self.namespace.view(|view| tops_in_every_state(view, top))? {
                let is_reached = self.is_reached(&survey, top, state.own())?;
                self.walk(&mut survey, state, is_reached, watch)?;
            }
        }
        self.play(survey)
    }

    /// Whether the change passes down from `top` to a directory that is `top` or below it.
    fn is_reached(&self, survey: &Survey, top: InodeId, mut directory: InodeId) -> Result<bool, FsError> {
        let mut on_the_way = BTreeSet::new();
        while directory != top && on_the_way.insert(directory) {
            let Some(inode) = unless_gone(self.namespace.inode(directory))? else { return Ok(false) };
            if keeps_its_policy(&survey.topology, survey.change, &inode) {
                return Ok(false);
            }
            directory = inode.parent;
        }
        Ok(directory == top)
    }

    fn walk(
        &self,
        survey: &mut Survey,
        top: InodeId,
        is_reached: bool,
        watch: &mut OnFiles,
    ) -> Result<(), FsError> {
        let mut walk = TreeWalk::new(&self.namespace);
        walk.enter(top, is_reached);
        while let Some(page) = walk.next_page()? {
            watch(survey.files)?;
            for id in page.entries.iter().map(|entry| entry.id) {
                let Some(inode) = unless_gone(self.namespace.inode(id))? else { continue };
                // An inode in a snapshot follows the live inode, if the live one still has a name.
                let now = match id.in_a_snapshot() {
                    Some((_, own)) => unless_gone(self.namespace.inode(own))?.filter(|now| now.links > 0),
                    None => Some(inode.clone()),
                };
                let is_reached = now.as_ref().map_or(!inode.has_own_policy, |now| {
                    page.tag && !keeps_its_policy(&survey.topology, survey.change, now)
                });
                if !is_reached && now.as_ref().unwrap_or(&inode).policy != survey.change.policy {
                    continue;
                }
                if inode.is_directory() {
                    walk.enter(id, is_reached && page.tag);
                } else if inode.kind == Kind::File {
                    survey.files += 1;
                    if inode.reserved > 0 && !id.is_read_only() {
                        let reserved = survey.reserved.0.entry(inode.policy).or_default();
                        *reserved = reserved.saturating_add(inode.reserved);
                    }
                    unless_gone(self.reader.each_part(id, |_, part| self.count(survey, id, &inode, &part)))?;
                }
            }
        }
        Ok(())
    }

    fn count(&self, survey: &mut Survey, id: InodeId, inode: &Inode, part: &Part) -> Result<(), FsError> {
        let (target, length) = (survey.change.policy, part.range.len() as u64);
        let Some(tally) = survey.packs.get_mut(&part.pack).filter(|tally| tally.usage.policy != target)
        else {
            return Ok(());
        };
        tally.stored = part.pieces.as_ref().map(|pieces| pieces.stored);
        let add = |sum: &mut u64, bytes: u64| *sum = sum.saturating_add(bytes);
        let tolerance = |policy| survey.topology.policy_or_strongest(policy).layout.tolerance();
        if tolerance(target) >= tolerance(tally.usage.policy) {
            add(&mut tally.shared_bytes, length);
            add(&mut tally.released_bytes, length);
            return Ok(());
        }
        for (_, slice) in self.namespace.view(|view| slices::in_use(view, part.origin, length))? {
            if id.is_read_only() {
                add(&mut tally.held_bytes, if slice.live_references() > 0 { slice.length } else { 0 });
            } else {
                add(
                    if inode.links > 1 { &mut tally.shared_bytes } else { &mut tally.own_bytes },
                    slice.length,
                );
                add(&mut tally.released_bytes, slice.length / slice.references.max(1));
            }
        }
        Ok(())
    }

    fn freed(&self, topology: &Topology, stored: &StoredPack, plain_bytes: u64) -> Freed {
        let (object, scheme) = (&stored.object, stored.object.layout.scheme);
        let devices = if self.objects.is_listed(object) {
            self.objects.devices.online_places(object.id).iter().map(|place| place.device).collect()
        } else {
            // A large pool lists its devices only by and by. Most archives are at home.
            let ring = &topology.policy_or_strongest(object.policy).ring;
            ring.primaries(ring.partition_of(object.id)).iter().take(scheme.width()).copied().collect()
        };
        Freed { devices, data_fragments: scheme.data(), bytes: as_stored(stored, plain_bytes) }
    }

    fn play(&self, Survey { topology, change, packs, reserved, .. }: Survey) -> Result<Forecast, FsError> {
        self.objects.devices.refresh();
        let target = topology.policy(change.policy)?;
        let models = self.objects.models(target);
        let (for_writes, mut model) = (bytes_for_writes(models.total.usable_bytes()), models.free);
        let is_on_tier = topology.tier_policy().is_some_and(|tier| target.lies_within(tier));
        let mut owed_raw_bytes = 0_u64;
        self.namespace.walk(schema::objects(), |pack, stored| {
            let Some(tally @ Tally { usage, .. }) = packs.get(&pack) else { return Ok(()) };
            let dead_bytes = u64::from(stored.length).saturating_sub(usage.live_bytes);
            if dead_bytes * THOROUGH_DEAD_DIVISOR >= stored.length.into() {
                self.freed(&topology, &stored, dead_bytes).give_back(&mut model);
            }
            // What stays on the tier has a claim to room on the other devices.
            if stored.object.policy != usage.policy && !is_on_tier {
                let staying_bytes = as_stored(&stored, usage.live_bytes - tally.freed_bytes());
                owed_raw_bytes += topology.policy_or_strongest(usage.policy).layout.raw_bytes(staying_bytes);
            }
            Ok(())
        })?;
        let owed_with = |moving| {
            let kept_bytes = self.admission.free_space().kept_after(target.id, moving);
            target.layout.data_bytes(owed_raw_bytes).saturating_add(kept_bytes)
        };
        let none = ReservedTotals::default();
        let (owed_before, owed_bytes) = (owed_with(&none), owed_with(&reserved));

        let compresses = |policy| topology.policy_or_strongest(policy).compression != Compression::None;
        let moving = || packs.values().filter(|tally| tally.moved_bytes() > 0);
        let as_move = |tally: &Tally| {
            let (plain_bytes, stored) = (tally.moved_bytes(), tally.stored.as_ref());
            Move {
                plain_bytes,
                copy_bytes: stored
                    .filter(|_| compresses(target.id))
                    .map_or(plain_bytes, |stored| as_stored(stored, plain_bytes)),
                freed: stored.map(|stored| self.freed(&topology, stored, tally.freed_bytes())),
            }
        };
        let sum = |bytes: fn(&Tally) -> u64| moving().map(bytes).fold(0, u64::saturating_add);
        let (bytes, free_bytes_before) =
            (sum(Tally::moved_bytes), model.usable_bytes().saturating_sub(owed_before));
        // Reservations move first, and may not fit although no data is to move.
        let lack_for_reservations = owed_bytes.saturating_sub(model.usable_bytes().max(owed_before));
        let outcome = rehearse(model, owed_bytes, for_writes, bytes, moving().map(as_move));
        Ok(Forecast {
            bytes,
            fitting_bytes: outcome.fitting_bytes,
            short_bytes: outcome.short_bytes.max(lack_for_reservations),
            kept_bytes: sum(|tally| {
                tally.moved_bytes().min(tally.usage.live_bytes).saturating_sub(tally.freed_bytes())
            }),
            free_bytes_before,
            free_bytes_after: outcome.free_bytes_after,
            may_compress: compresses(target.id) && moving().any(|tally| !compresses(tally.usage.policy)),
        })
    }
}
