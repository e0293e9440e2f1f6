//! One seeded run of file operations, between long work on volumes that crashes and failing disks interrupt.
//!
//! The model foretells each short operation. Long work gives out inode numbers, so its outcome is judged by
//! paths, and then becomes the model.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use super::replicas::Replica;
use crate::archive::Layout;
use crate::codec::{CodeType, Scheme};
use crate::fs::{
    Allocation, Difference, Divider, FsError, History, InodeId, Kind, RenameMode, VolumeDeleter, VolumeError,
    VolumeSettings, Volumes,
};
use crate::object::Compression;
use crate::pool::{Access, Pool};
use crate::simulation::driver::Driver;
use crate::simulation::model::Model;
use crate::simulation::observe::{Observed, assert_consistent};
use crate::simulation::operation::Operation;
use crate::simulation::seeds::play_all;
use crate::simulation::world::{Fault, Features, OWNER, World};

const STEPS: usize = 250;
const MAX_VOLUMES: usize = 3;

/// How often each thing has happened.
pub type Tally = BTreeMap<&'static str, u64>;
pub type Work<'a, E> = &'a mut dyn FnMut(&Pool, &mut dyn FnMut(u64) -> bool) -> Result<(), E>;

/// A pool that may crash, and is then mounted again.
pub struct Site {
    pub world: World,
    pool: Option<Pool>,
}

pub struct Run {
    pub random: Rng,
    pub site: Site,
    pub model: Model,
    pub replica: Option<Replica>,
    pub tally: Tally,
    /// The files that are open, and so outlast their names.
    held: BTreeSet<InodeId>,
}

pub fn trace(what: impl FnOnce() -> String) {
    if std::env::var_os("ECFS_SIM_TRACE").is_some() {
        println!("{}", what());
    }
}

impl Site {
    pub fn new(random: &mut Rng) -> Self {
        let (data, parity) = random.choice([(2, 1), (1, 2), (3, 2)]).unwrap();
        let scheme = Scheme::new(data, parity).unwrap();
        let layout = Layout { code: CodeType::RsVand, scheme, segment_size: 20_000.try_into().unwrap() };
        let compression = random.choice([Compression::None, Compression::Zstd]).unwrap();
        let features = Features { compression, encrypts: random.u8(..8) == 0 };
        let world = World::with_pool(random.u64(..), &vec![32 << 20; data + parity], layout, features, 0);
        Self { world, pool: None }
    }

    pub fn mount(&mut self) {
        self.pool = Some(self.world.open(Access::Write).unwrap());
    }

    pub fn pool(&self) -> &Pool {
        self.pool.as_ref().unwrap()
    }

    fn cut_power(&mut self) {
        self.world.machine().requests_until_crash = Some(0);
        self.pool = None;
        let mut machine = self.world.machine();
        machine.cut_power();
        machine.requests_until_crash = None;
    }

    /// Runs long work, which a crash or the loss of all disks may interrupt, and lets the pool finish. `look` is
    /// shown the pool halfway, and before that. Returns `None` if the work was interrupted.
    pub fn interrupt<E>(
        &mut self,
        random: &mut Rng,
        work: Work<E>,
        look: &dyn Fn(&Pool),
    ) -> Option<Result<(), E>> {
        self.pool().fs().sync().unwrap();
        let (way, mut steps_left) = (random.u8(..6), random.u8(..8));
        let (world, pool, mut is_interrupted) = (&self.world, self.pool(), false);
        let set_faults = |fault| world.machine().drives.iter_mut().for_each(|drive| drive.fault = fault);
        let outcome = work(pool, &mut |_| {
            steps_left = steps_left.wrapping_sub(1);
            if is_interrupted || steps_left != 0 {
                // Each step may or may not be durable when the power goes.
                drop(random.bool().then(|| pool.fs().sync()));
                return true;
            }
            look(pool);
            assert_consistent(pool);
            is_interrupted = way > 2;
            match way {
                3 => return false,
                4 => world.machine().requests_until_crash = Some(random.u64(..12)),
                5 => set_faults(Some(Fault::FailsWrites(1))),
                _ => {}
            }
            true
        });
        trace(|| format!("  interrupted: {is_interrupted}, in way {way}"));
        if !is_interrupted {
            return Some(outcome);
        }
        set_faults(None);
        if way > 3 {
            self.cut_power();
            let read_only = self.world.open(Access::Read).unwrap();
            look(&read_only);
            drop(read_only);
            self.mount();
        }
        look(self.pool());
        assert_consistent(self.pool());
        self.pool().maintenance().finisher.step().unwrap();
        None
    }
}

impl Run {
    fn play(seed: u64) -> Tally {
        let mut random = Rng::with_seed(seed);
        let (site, held) = (Site::new(&mut random), BTreeSet::new());
        let mut run = Self { random, site, model: Model::empty(), replica: None, tally: Tally::new(), held };
        // Some pools have files and snapshots from before their upgrade.
        let is_old = run.random.u8(..4) == 0;
        if is_old {
            run.site.world.turn_features_off();
        }
        run.site.mount();
        (0..60).for_each(|_| run.operate());
        if is_old {
            while run
                .interrupt(&mut |pool, watch| crate::admin::upgrade(pool, false, watch).map(drop), &|_| ())
                .is_none()
            {}
        }
        for _ in 0..STEPS {
            match run.random.u8(..100) {
                0..=2 => run.make_volume(),
                3..=6 => run.roll_back(),
                7 => run.clone_snapshot(),
                8..=11 => run.replicate(),
                12..=15 => run.diff(),
                16 | 17 => run.set_quota(),
                18 => run.delete_volume(),
                19..=21 => run.hold_or_release(),
                22 | 23 => run.tidy(),
                24..=30 => run.renew_snapshot(),
                31..=40 => run.grow_the_tree(),
                _ => run.operate(),
            }
        }
        run.tidy();
        run.tally
    }

    pub fn count(&mut self, what: &'static str) {
        *self.tally.entry(what).or_default() += 1;
    }

    pub fn interrupt<E>(&mut self, work: Work<E>, look: &dyn Fn(&Pool)) -> Option<Result<(), E>> {
        let mounted = std::sync::Arc::downgrade(&self.site.pool().parts().holds);
        let outcome = self.site.interrupt(&mut self.random, work, look);
        if mounted.strong_count() == 0 {
            self.held.clear();
            self.model = self.model.pruned(&self.held);
            self.count("crashes");
        }
        outcome
    }

    /// Takes the pool as it is for the model, once it is seen to have kept every snapshot that `may_go` does not
    /// name.
    pub fn adopt(&mut self, may_go: &BTreeSet<InodeId>) {
        let pool = self.site.pool();
        assert_consistent(pool);
        let mut found = Observed::of(pool).unwrap().model;
        for volume in self.model.tops().filter(|volume| !may_go.contains(volume)) {
            for id in self.model.snapshots(volume).values().flat_map(|top| self.model.below(*top)) {
                assert!(
                    found.nodes.get(&id) == Some(&self.model.nodes[&id]),
                    "a snapshot has changed at {id:?}"
                );
            }
        }
        // A file that is open goes on being readable without a name, as long as nothing brought it back.
        for id in self.held.clone().into_iter().filter(|id| !found.nodes.contains_key(id)).collect::<Vec<_>>()
        {
            let node = self.model.nodes[&id].clone();
            assert!(
                pool.fs().read(id, 0, 1 << 20).unwrap() == *node.bytes,
                "the open file {id:?} has changed"
            );
            found.nodes.insert(id, node);
        }
        self.model = found;
    }

    fn operate(&mut self) {
        let operation = Operation::draw(&self.model, true, &mut self.random);
        self.perform(operation);
    }

    /// The usual operations keep the tree too small for much to be nested, linked or moved.
    fn grow_the_tree(&mut self) {
        let directories = self.model.live(Kind::Directory);
        let name = (*self.random.choice(&directories).unwrap(), vec![self.random.u8(b'a'..=b'e')]);
        let (file, kind) = (
            self.random.choice(self.model.live(Kind::File)),
            self.random.choice([Kind::File, Kind::Directory]).unwrap(),
        );
        let moved = self.random.choice(&directories).and_then(|above| {
            Some((*above, self.random.choice(self.model.nodes[above].entries.keys())?.clone()))
        });
        let operation = match (self.random.u8(..5), file, moved) {
            (0, Some(id), _) => Operation::Link { id, name },
            (1 | 2, _, Some(from)) => Operation::Rename {
                from,
                to: name,
                mode: RenameMode::Move { may_replace: true, whiteout: None },
            },
            _ => Operation::Create { name: Some(name), kind, target: Vec::new() },
        };
        self.perform(operation);
    }

    /// The usual operations take too few snapshots for rollbacks and streams to have much to do.
    fn renew_snapshot(&mut self) {
        let volume = self.random.choice(Vec::from_iter(self.model.tops())).unwrap();
        let all = self.site.pool().snapshots().all(volume.0).unwrap();
        for (_, snapshot) in all.iter().rev().skip(3) {
            self.perform(Operation::DeleteSnapshot { volume, name: snapshot.name.clone() });
        }
        let name = self.random.u32(..).to_string();
        self.perform(Operation::TakeSnapshot { volume, name });
    }

    fn perform(&mut self, mut operation: Operation) {
        trace(|| format!("{operation:?}"));
        let pool = self.site.pool();
        let accounts = || {
            let all = Volumes::new(pool.parts()).list().unwrap_or_default().into_iter();
            let of = |one: crate::fs::VolumeUse| {
                [one.account]
                    .into_iter()
                    .chain(one.users.into_iter().map(|user| user.1))
                    .map(move |account| (one.id, account))
            };
            Vec::from_iter(all.flat_map(of).filter(|(_, one)| one.max_bytes.or(one.max_files).is_some()))
        };
        let before = accounts();
        match operation.perform(pool) {
            Ok(made) => {
                if let (Operation::Create { name: None, .. }, Some(id)) = (&operation, made) {
                    pool.fs().hold(id);
                    self.held.insert(id);
                }
                let next = self.model.after(&operation, made.unwrap_or(InodeId(0)));
                self.model = next.unwrap_or_else(|| panic!("{operation:?} should fail")).pruned(&self.held);
                let after = accounts();
                for ((_, before), (_, after)) in
                    before.iter().zip(&after).filter(|_| before.len() == after.len())
                {
                    assert!(
                        after.bytes <= before.bytes.max(after.max_bytes.unwrap_or(u64::MAX)),
                        "over the quota"
                    );
                    assert!(
                        after.files <= before.files.max(after.max_files.unwrap_or(u64::MAX)),
                        "too many files"
                    );
                }
            }
            Err(error) if operation.needs_upgrade(&error, pool) => {}
            Err(FsError::QuotaExceeded) => {
                let (id, bytes, files) = match &operation {
                    Operation::Write { id, bytes, .. } => (*id, bytes.0.len() as u64, 0),
                    Operation::Allocate {
                        id,
                        length,
                        how: Allocation::Reserve { .. } | Allocation::Zero { .. },
                        ..
                    } => (*id, *length as u64, 0),
                    Operation::Clone { to, length, .. } => (to.0, *length as u64, 0),
                    Operation::Create { name, .. } => {
                        (name.as_ref().map_or(InodeId::ROOT, |name| name.0), 0, 1)
                    }
                    other => panic!("{other:?} takes nothing, and no quota may stop it"),
                };
                let is_over = |used: u64, more: u64, max: Option<u64>| {
                    more > 0 && max.is_some_and(|max| used + more > max)
                };
                let mut own = before.iter().filter(|(volume, _)| *volume == self.model.nodes[&id].volume.0);
                // A file that is open keeps the limits of its volume after that has been deleted.
                let is_listed = self.model.tops().any(|top| top == self.model.nodes[&id].volume);
                assert!(
                    !is_listed
                        || own.any(|(_, one)| is_over(one.bytes, bytes, one.max_bytes)
                            || is_over(one.files, files, one.max_files))
                );
                self.count("refusals for a quota");
            }
            Err(error) => {
                assert!(self.model.after(&operation, InodeId(0)).is_none(), "{operation:?}: {error}")
            }
        }
    }

    fn hold_or_release(&mut self) {
        let Some(id) = self.random.choice(self.model.live(Kind::File)) else { return };
        if self.held.insert(id) {
            self.site.pool().fs().hold(id);
        } else {
            self.held.remove(&id);
            self.site.pool().fs().release(id, 1);
            self.model = self.model.pruned(&self.held);
        }
    }

    fn tidy(&mut self) {
        let pool = self.site.pool();
        self.site.world.machine().elapsed += Duration::from_secs(70);
        pool.tidy_step().and_then(|()| pool.gc()).unwrap();
        assert!(Observed::of(pool).unwrap().matches(&self.model), "the tree is not the model's");
        assert_consistent(pool);
        for volume in Volumes::new(pool.parts()).list().unwrap() {
            let own = self
                .model
                .nodes
                .range(..InodeId::SNAPSHOTS)
                .filter(|(id, node)| node.volume.0 == volume.id && id.0 != volume.id);
            assert_eq!(volume.account.files, own.count() as u64, "the files of volume {}", volume.id);
        }
    }

    fn set_quota(&mut self) {
        let volume = self.random.choice(Vec::from_iter(self.model.tops())).unwrap();
        let settings = VolumeSettings {
            user: self.random.bool().then_some(OWNER.user),
            max_bytes: Some((self.random.u8(..3) == 0).then(|| self.random.u64(..200_000))),
            max_files: Some((self.random.u8(..3) == 0).then(|| self.random.u64(..12))),
            is_in_pool_snapshots: None,
        };
        Volumes::new(self.site.pool().parts()).set(volume.0, &settings).unwrap();
    }

    pub fn has_room_for_a_volume(&self) -> bool {
        self.model.volumes.len() < MAX_VOLUMES
    }

    fn make_volume(&mut self) {
        let Some(top) =
            self.random.choice(self.model.live(Kind::Directory)).filter(|_| self.has_room_for_a_volume())
        else {
            return;
        };
        trace(|| format!("make a volume of {top:?}"));
        let outcome =
            self.interrupt(&mut |pool, watch| Divider::new(pool.parts()).divide(top, watch), &|_| ());
        let (found, expected) = (Observed::of(self.site.pool()).unwrap(), self.model.with_volume(top));
        let is_made = expected.as_ref().is_some_and(|expected| found.matches(expected));
        match outcome {
            Some(Ok(())) => assert!(is_made, "the volume is not the model's"),
            Some(Err(error)) => assert!(expected.is_none() && found.matches(&self.model), "{error}"),
            None => assert!(is_made || found.matches(&self.model), "a volume was half made"),
        }
        self.model = expected.filter(|_| is_made).unwrap_or(self.model.clone()).pruned(&self.held);
        self.count(if is_made { "volumes" } else { "volumes that were not made" });
    }

    fn delete_volume(&mut self) {
        let Some(&top) = self.random.choice(self.model.volumes.keys()) else { return };
        trace(|| format!("delete volume {top:?}"));
        let (doomed, is_recursive) = (self.model.below(top), self.random.bool());
        let has_more = !self.model.snapshots(top).is_empty()
            || self.model.tops().filter(|top| doomed.contains(top)).count() > 1;
        let is_protected = self.model.nodes.range(..InodeId::SNAPSHOTS).any(|(id, node)| {
            node.flags.protects() && (doomed.contains(id) || node.entries.values().any(|child| *child == top))
        });
        let outcome = self.interrupt(
            &mut |pool, watch| VolumeDeleter::new(pool.parts()).delete(top.0, is_recursive, watch).map(drop),
            &|_| (),
        );
        let before = self.model.clone();
        self.adopt(&doomed);
        match outcome {
            Some(Err(FsError::Volume(VolumeError::HasMore))) => {
                assert!(has_more && !is_recursive && self.model == before)
            }
            Some(Err(FsError::Volume(VolumeError::Protected(_)))) => {
                assert!(is_protected && self.model == before)
            }
            Some(outcome) => assert!(
                outcome.is_ok()
                    && !is_protected
                    && (is_recursive || !has_more)
                    && !self.model.volumes.contains_key(&top)
            ),
            None => {}
        }
        for (id, node) in before.nodes.range(..InodeId::SNAPSHOTS).filter(|(id, _)| !doomed.contains(id)) {
            let is_kept =
                node.entries.values().any(|child| *child == top) || self.model.nodes.get(id) == Some(node);
            assert!(is_kept || before.links(*id) == 0, "{id:?} was outside the volume");
        }
        self.count("deletions of volumes");
    }

    /// A volume, the name of one of its snapshots, and that snapshot's top.
    pub fn draw_snapshot(&mut self) -> Option<(InodeId, String, InodeId)> {
        let volume = self.random.choice(Vec::from_iter(self.model.tops())).unwrap();
        let (name, top) = self.random.choice(self.model.snapshots(volume))?;
        Some((volume, String::from_utf8(name.clone()).unwrap(), *top))
    }

    /// Requires that the differences lead from the old paths to the new, and name each file that has changed.
    fn diff(&mut self) {
        let Some((volume, old, old_top)) = self.draw_snapshot() else { return };
        let newer = self.model.snapshots(volume).iter().filter(|(_, top)| **top >= old_top);
        let new = self.random.choice(Vec::from_iter(newer)).filter(|_| self.random.bool());
        let new_name = new.map(|(name, _)| str::from_utf8(name).unwrap());
        let found = History::new(self.site.pool().parts()).diff(volume.0, &old, new_name).unwrap();
        let [before, after] =
            [old_top, new.map_or(volume, |(_, top)| *top)].map(|top| paths(&self.model, top, volume));
        let context = format!("from {old} to {new_name:?} of {volume:?}: {found:?}");
        assert!(found.is_sorted_by_key(Difference::path), "{context}");
        let is_named = |path: &Vec<u8>| {
            found
                .iter()
                .any(|one| one.path() == path || matches!(one, Difference::Renamed { to, .. } if to == path))
        };
        let is_moved = |path: &Vec<u8>| {
            found.iter().any(|one| {
            matches!(one, Difference::Renamed { from, to } if [from, to].iter().any(|end| path.starts_with(&[end, &b"/"[..]].concat())))
        })
        };
        let looks = |id: &InodeId| {
            (self.model.nodes[id].permissions, &self.model.nodes[id].bytes, &self.model.nodes[id].xattr)
        };
        for (path, id) in before.iter().chain(&after) {
            let is_same =
                before.get(path).zip(after.get(path)).is_some_and(|(old, new)| old.own() == new.own());
            assert!(
                is_same
                    || is_named(path)
                    || is_moved(path)
                    || self.model.nodes[id].kind == Kind::Directory
                        && before.contains_key(path)
                        && after.contains_key(path),
                "{path:?} is left out {context}"
            );
        }
        for (path, new) in &after {
            let is_real = |id: &InodeId| self.model.nodes[id].volume != id.own() || id.own() == volume;
            if let Some(old) =
                before.values().find(|old| old.own() == new.own() && is_real(old) && is_real(new))
            {
                let is_listed = found.contains(&Difference::Modified(path.clone()))
                    || found.contains(&Difference::Added(path.clone()));
                assert!(looks(old) == looks(new) || is_listed, "{path:?} has changed {context}");
            }
        }
        for difference in &found {
            let is_true = match difference {
                Difference::Added(path) | Difference::Modified(path) => after.contains_key(path),
                Difference::Removed(path) => before.contains_key(path),
                Difference::Renamed { from, to } => from != to && before[from].own() == after[to].own(),
            };
            assert!(is_true && new.is_none_or(|(_, top)| *top != old_top), "{difference:?} {context}");
        }
        self.count(if found.is_empty() { "empty diffs" } else { "diffs" });
    }
}

/// The inode at each path of a snapshot, or of what one would have.
fn paths(model: &Model, top: InodeId, volume: InodeId) -> BTreeMap<Vec<u8>, InodeId> {
    let (mut all, mut pending) = (BTreeMap::new(), vec![(Vec::new(), top)]);
    while let Some((path, id)) = pending.pop() {
        let entries = model.nodes[&id].entries.iter().filter(|_| !model.is_left_out(id, volume));
        pending.extend(
            entries.map(|(name, id)| {
                ([&path[..], if path.is_empty() { b"" } else { b"/" }, name].concat(), *id)
            }),
        );
        all.insert(path, id);
    }
    all
}

#[test]
fn long_work_on_volumes_is_whole_or_undone_and_as_the_model_says() {
    play_all(0..100, Run::play, |total, tally| {
        tally.iter().for_each(|(what, count)| *total.entry(what).or_default() += count)
    });
}
