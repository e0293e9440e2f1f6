//! One run of the simulation, and what it requires at each step.

macro_rules! trace {
    ($run:ident, $($words:tt)*) => {
        if $run.is_traced {
            println!($($words)*);
        }
    };
}

mod any_disks;
mod disaster;
mod faults;
mod filling;
mod healing;
mod policies;
mod rivals;
mod tally;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use fastrand::Rng;

use super::disk::{Disk, File};
use super::margins::assert_margin_is_real;
use super::model::Model;
use super::observe::{Observed, assert_consistent, assert_no_leak, describe_objects, row_count};
use super::operation::{Bytes, Operation};
use super::world::{Features, OWNER, World};
use crate::admin::AdminError;
use crate::admin::Health;
use crate::archive::Layout;
use crate::codec::{CodeType, Scheme};
use crate::config::NewPolicy;
use crate::fs::{Divider, Flags, FsError, InodeId, Kind, NewInode};
use crate::maintenance::{JobKind, Task};
use crate::object::{Compression, ListingNeed, ObjectStore};
use crate::pool::{Access, Pool};
use crate::simulation::driver::Driver;

use any_disks::Flavour;
use disaster::Disaster;
use faults::Era;
use rivals::Backup;
pub use tally::Tally;

const ERAS: usize = 5;
const STREAMED_PIECE_BYTES: usize = 13_000;
/// Data fragments, parity fragments and devices.
const SHAPES: [(usize, usize, usize); 11] = [
    (4, 2, 6),
    (4, 2, 6),
    (4, 2, 6),
    (4, 2, 7),
    (2, 1, 3),
    (2, 1, 4),
    (1, 1, 2),
    (1, 2, 3),
    (3, 3, 8),
    (4, 2, 8),
    (2, 2, 4),
];

pub struct Run {
    seed: u64,
    random: Rng,
    world: World,
    scheme: Scheme,
    flavour: Flavour,
    /// The policies that may be added; none in a third of the runs.
    policies: Vec<NewPolicy>,
    takes_snapshots: bool,
    era: Era,
    backup: Option<Backup>,
    /// The drives that have a disk from the backup, each as it came.
    foreign: BTreeMap<usize, Disk>,
    /// An upgrade has been acknowledged.
    is_upgraded: bool,
    /// The object store of the pool that is mounted.
    objects: Weak<ObjectStore>,
    /// Every state that the tree has been in, the present one last.
    history: Vec<Model>,
    /// The oldest state in `history` that a crash may leave.
    acknowledged: usize,
    held: BTreeSet<InodeId>,
    /// Whether a request has gone wrong in this era, or may have.
    is_troubled: bool,
    tally: Tally,
    is_traced: bool,
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("seed {} failed, with {}", self.seed, self.scheme);
        }
    }
}

impl Run {
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let (data, parity, devices) = random.choice(SHAPES).unwrap();
        let scheme = Scheme::new(data, parity).unwrap();
        let segment_size = random.choice([4096, 20_000, 40_000]).unwrap().try_into().unwrap();
        // On the smallest disks the pool fills up.
        let capacity = random.choice([1 << 20, 2 << 20, 8 << 20]).unwrap();
        let flavour = Flavour::of(seed);
        let devices = devices + if flavour.has_tier { parity + 1 } else { 0 };
        let spread = if flavour.is_elastic { 3 * capacity } else { capacity / 2 };
        let capacities: Vec<u64> = (0..devices).map(|_| capacity + random.u64(..spread)).collect();
        let compression = random.choice([Compression::None, Compression::Zstd]).unwrap();
        let features = Features { compression, encrypts: random.bool() };
        Self {
            policies: if random.u8(..3) > 0 {
                policies::draw_policies(devices, parity, &mut random)
            } else {
                Vec::new()
            },
            takes_snapshots: random.u8(..3) > 0,
            world: World::with_pool(
                random.u64(..),
                &capacities,
                Layout { code: CodeType::RsVand, scheme, segment_size },
                features,
                0,
            ),
            seed,
            random,
            scheme,
            flavour,
            era: Era::Calm,
            backup: None,
            foreign: BTreeMap::new(),
            is_upgraded: false,
            objects: Weak::new(),
            history: vec![Model::empty()],
            acknowledged: 0,
            held: BTreeSet::new(),
            is_troubled: false,
            tally: Tally::default(),
            is_traced: std::env::var_os("ECFS_SIM_TRACE").is_some(),
        }
    }

    pub fn play(mut self) -> Tally {
        if !self.flavour.is_plain() {
            self.bring_in_the_flavour();
        }
        if self.flavour.is_plain() && self.random.u8(..2) == 0 {
            self.world.turn_features_off();
        } else if self.random.bool() {
            self.make_volumes();
        }
        self.world.machine().defers_listings = self.random.u8(..3) == 0;
        let mut pool = self.recover();
        for _ in 0..ERAS {
            self.begin_era();
            for _ in 0..self.random.usize(1..12) {
                self.live(&pool);
                if self.random.u8(..12) == 0 {
                    self.bring_a_second_writer(pool)
                } else {
                    self.crash(pool)
                }
                pool = self.recover();
            }
            self.live(&pool);
            pool = self.heal(pool);
            pool = self.fill_drives_and_delete(pool);
        }
        assert_consistent(&pool);
        pool.parts().close().unwrap();
        drop(pool);
        Disaster::strike(&self.world, &self.history[self.acknowledged], self.random.fork(), &mut self.tally);
        let intact: Vec<Disk> = self.world.machine().drives.iter().map(|drive| drive.disk.clone()).collect();
        self.go_beyond_the_budget();
        self.world
            .machine()
            .drives
            .iter_mut()
            .zip(intact)
            .for_each(|(drive, disk)| (drive.disk, drive.fault) = (disk, None));
        self.delete_everything();
        self.tally.device_requests = self.world.machine().requests;
        std::mem::take(&mut self.tally)
    }

    /// Gives the pool two volumes, one within the other. The work that makes them has a simulation of its own.
    fn make_volumes(&mut self) {
        let (pool, mut top) = (self.world.open(Access::Write).unwrap(), InodeId::ROOT);
        for _ in 0..2 {
            top = pool.fs().create(top, Some(b"a"), &NewInode::new(Kind::Directory, 0o700, OWNER)).unwrap().0;
            Divider::new(pool.parts()).divide(top, &mut |_| true).unwrap();
        }
        self.history = vec![Observed::of(&pool).unwrap().model];
        pool.close().unwrap();
    }

    fn model(&self) -> &Model {
        self.history.last().unwrap()
    }

    fn acknowledge(&mut self) {
        self.acknowledged = self.history.len() - 1;
    }

    /// Works until the process dies, or for a while.
    fn live(&mut self, pool: &Pool) {
        let fuse = 1 << self.random.u8(3..10);
        let fuse = self.random.u64(1..=fuse);
        self.world.machine().requests_until_crash = Some(fuse).filter(|_| self.random.u8(..5) > 0);
        for _ in 0..self.random.usize(1..80) {
            if self.world.machine().has_crashed() {
                return;
            }
            match self.random.u8(..100) {
                0..=57 => self.operate(pool),
                58 | 59 => self.stream(pool),
                60..=69 => self.read(pool),
                70..=72 => self.hold_or_release(pool),
                73 | 74 => self.bring_a_fault(),
                75 => (0..self.random.u8(2..5)).for_each(|_| self.bring_a_fault()),
                76 | 77 => self.end_a_fault(),
                78 => self.delete_records_and_ask(pool),
                79..=84 if !self.flavour.is_plain() => self.tend_any_disks(pool),
                _ => self.work_in_the_background(pool),
            }
            // The check lists whatever is unlisted, and most of the time that is to stay so.
            let is_checked = pool.parts().objects.devices.is_all_listed() || self.random.u8(..32) == 0;
            if is_checked && pool.fs().is_writable() && !self.world.machine().has_crashed() {
                assert_margin_is_real(&self.world, pool, &self.era.victims());
            }
        }
    }

    /// Requires that an error has a cause in the world outside.
    fn excuse(&mut self, error: &FsError) {
        trace!(self, "  failed: {error}");
        let is_excusable =
            matches!(error, FsError::Meta(_) | FsError::Object(_) | FsError::ReadOnly | FsError::Unlisted(_));
        let has_cause = self.is_troubled || self.world.machine().has_crashed();
        if let FsError::NoSpace = error {
            return assert!(self.may_be_full(), "refused as full, while the model has room");
        }
        assert!(is_excusable && has_cause, "failed without cause: {error}");
    }

    fn operate(&mut self, pool: &Pool) {
        let operation = Operation::draw(self.history.last().unwrap(), self.takes_snapshots, &mut self.random);
        self.perform(pool, operation);
    }

    /// Writes a file in order, so slowly that the background commits between the writes.
    fn stream(&mut self, pool: &Pool) {
        let Some(id) = self.draw_file() else { return };
        for offset in (0..self.random.usize(2..7)).map(|piece| piece * STREAMED_PIECE_BYTES) {
            let bytes =
                Bytes(std::iter::repeat_with(|| self.random.u8(..)).take(STREAMED_PIECE_BYTES).collect());
            self.perform(pool, Operation::Write { id, offset, bytes, stream: 0 });
            self.world.machine().elapsed += Duration::from_millis(500);
            pool.commit_step().unwrap_or_else(|error| self.excuse(&error));
        }
    }

    fn perform(&mut self, pool: &Pool, mut operation: Operation) {
        trace!(self, "{operation:?}");
        self.tally.operations += 1;
        match operation.perform(pool) {
            Ok(made) => {
                if let (Operation::Create { name: None, .. }, Some(id)) = (&operation, made) {
                    pool.fs().hold(id);
                    self.held.insert(id);
                }
                self.tally.snapshots += u64::from(matches!(operation, Operation::TakeSnapshot { .. }));
                let next = self.model().after(&operation, made.unwrap_or(InodeId(0)));
                self.history
                    .push(next.unwrap_or_else(|| panic!("{operation:?} should fail")).pruned(&self.held));
            }
            Err(error @ (FsError::Meta(_) | FsError::Object(_) | FsError::ReadOnly | FsError::NoSpace)) => {
                self.tally.refused_for_faults += 1;
                self.excuse(&error);
            }
            Err(error) if operation.needs_upgrade(&error, pool) => {}
            // The kernel then copies the bytes instead.
            Err(FsError::Apart)
                if matches!(operation, Operation::Clone { .. }) && !self.policies.is_empty() => {}
            Err(error) => {
                assert!(self.model().after(&operation, InodeId(0)).is_none(), "{operation:?}: {error}")
            }
        }
    }

    fn draw_file(&mut self) -> Option<InodeId> {
        let files = self.model().nodes.iter().filter(|(_, node)| node.kind == Kind::File);
        let files: Vec<_> = files.map(|(id, _)| *id).collect();
        self.random.choice(files)
    }

    fn read(&mut self, pool: &Pool) {
        let Some(id) = self.draw_file() else { return };
        let expected = self.model().nodes[&id].bytes.clone();
        let (offset, length) = (self.random.usize(..=expected.len()), self.random.usize(1..40_000));
        trace!(self, "read {length} at {offset} of {id:?}");
        match pool.fs().read(id, offset as u64, length) {
            Ok(bytes) => assert!(
                bytes == expected[offset..expected.len().min(offset + length)],
                "wrong bytes in {id:?}"
            ),
            Err(error) if matches!(self.era, Era::Outage) || self.world.machine().has_crashed() => {
                self.excuse(&error)
            }
            Err(error) => panic!("{id:?} cannot be read within the budget: {error}"),
        }
    }

    fn hold_or_release(&mut self, pool: &Pool) {
        let Some(id) = self.draw_file() else { return };
        if self.held.insert(id) {
            pool.fs().hold(id);
        } else {
            self.held.remove(&id);
            pool.fs().release(id, 1);
            self.history.push(self.model().pruned(&self.held));
        }
    }

    fn work_in_the_background(&mut self, pool: &Pool) {
        let choice = self.random.u8(..33);
        trace!(self, "background work {choice}");
        let pass = |time| self.world.machine().elapsed += time;
        let (outcome, makes_durable) = match choice {
            0..=7 => (pool.fs().sync(), true),
            8 | 9 => (pool.parts().write_path.flush(), true),
            10 => (pool.gc().map(drop), true),
            11 | 12 => {
                // Unsynced work is durable within a second.
                let tick = |_| {
                    pass(Duration::from_millis(250));
                    pool.commit_step()
                };
                ((0..4).try_for_each(tick), true)
            }
            13 => (pool.commit_step(), false),
            14 => (pool.parts().durability.checkpoint().map_err(FsError::from), false),
            15..=17 => (pool.watch_step(), false),
            31 | 32 => {
                return (0..self.random.u8(..8))
                    .for_each(|_| _ = pool.parts().objects.devices.list_next(ListingNeed::Routine));
            }
            18 | 19 => return self.heal_or_change_devices(pool),
            20..=23 => return self.change_policies(pool),
            24 => return self.change_key(pool),
            25 | 26 => {
                // A quiet spell, in which files are defragmented.
                let tick = |_| {
                    pass(Duration::from_secs(15));
                    pool.tidy_step()
                };
                ((0..4).try_for_each(tick), false)
            }
            _ => {
                pass(Duration::from_secs(self.random.choice([1, 3, 15, 70]).unwrap()));
                (pool.tidy_step(), false)
            }
        };
        match outcome {
            Ok(()) if makes_durable && pool.fs().is_writable() => self.acknowledge(),
            Ok(()) => {}
            Err(error) => self.excuse(&error),
        }
    }

    fn crash(&mut self, pool: Pool) {
        if !self.world.machine().has_crashed() && !self.is_troubled {
            assert_consistent(&pool);
        }
        if self.random.u8(..8) == 0 {
            trace!(self, "unmount");
            pool.parts().holds.release_all();
            match pool.parts().close() {
                Ok(()) if pool.fs().is_writable() => self.acknowledge(),
                Ok(()) => {}
                Err(error) => self.excuse(&error),
            }
        }
        self.world.machine().requests_until_crash = Some(0);
        drop(pool);
        self.restart();
    }

    /// Mounts, through any crashes in that, and requires a state that is no older than acknowledged.
    fn recover(&mut self) -> Pool {
        loop {
            let mut machine = self.world.machine();
            machine.requests_until_crash = (self.random.u8(..4) == 0).then(|| self.random.u64(1..80));
            if !matches!(self.era, Era::Loss(_)) {
                machine.drives.iter_mut().for_each(|drive| drive.fault = None);
            }
            drop(machine);
            let opened = self.open_as_the_owner();
            if self.world.machine().has_crashed() {
                drop(opened);
                self.tally.crashes_in_recovery += 1;
                self.restart();
                continue;
            }
            self.world.machine().requests_until_crash = None;
            let pool = opened.unwrap_or_else(|error| panic!("cannot mount within the budget: {error}"));
            self.objects = Arc::downgrade(&pool.parts().objects);
            trace!(self, "{}", describe_objects(&pool));
            self.tally.prefixes_recovered += pool.parts().catalog.prefixes().unwrap().len() as u64;
            let observed = Observed::of(&pool).unwrap();
            assert_eq!(observed.unreadable, [], "data is lost within the budget");
            let found = self.history[self.acknowledged..].iter().any(|state| observed.matches(state));
            assert!(found, "the tree is not one that existed since the last acknowledgement");
            trace!(self, "mounted; writable: {}", pool.fs().is_writable());
            if !matches!(self.era, Era::Loss(_)) {
                assert!(pool.fs().is_writable(), "the pool is read-only with every disk working");
            }
            if let Era::Outage = self.era {
                assert!(pool.status().unwrap().margin >= 1, "something was stored with no margin");
            }
            assert_consistent(&pool);
            self.history.push(observed.model);
            assert!(
                !self.is_upgraded || !pool.parts().root.root().features.is_empty(),
                "an upgrade was undone"
            );
            if pool.fs().is_writable() {
                self.acknowledge();
                self.backup.iter_mut().for_each(|backup| backup.has_diverged = true);
            }
            return pool;
        }
    }

    /// Ends every fault, and requires full margin and no leaked space from background work alone.
    fn heal(&mut self, mut pool: Pool) -> Pool {
        trace!(self, "faults stop");
        self.empty_the_foreign_disks();
        let mut machine = self.world.machine();
        machine.drives.iter_mut().for_each(|drive| drive.fault = None);
        let must_mount = machine.has_crashed() || !pool.fs().is_writable();
        drop(machine);
        if must_mount {
            self.era = Era::Calm;
            self.crash(pool);
            pool = self.recover();
        }
        self.world.machine().requests_until_crash = None;
        self.world.machine().is_index_full = false;
        JobKind::ALL.into_iter().for_each(|kind| pool.maintenance().pauses.lift(kind));
        for round in 0..12 {
            // One wait is long enough for the auditor, which alone finds flipped bits in parity.
            self.world.machine().elapsed +=
                Duration::from_secs(if round == 3 { 31 * 24 * 3600 } else { 4000 });
            let outcome = pool
                .watch_step()
                .and(pool.commit_step())
                .and(pool.tidy_step())
                .map_err(Into::into)
                .and(pool.heal_step())
                .and(pool.tier_step())
                .and(pool.reshape_step());
            assert!(outcome.is_ok() || round < 6, "background work still fails: {outcome:?}");
        }
        let status = pool.status().unwrap();
        let (topology, mut weakest) = (pool.parts().objects.topology(), usize::MAX);
        pool.parts()
            .catalog
            .each_object(|object| {
                weakest = weakest.min(topology.policy(object.policy).unwrap().layout.tolerance())
            })
            .unwrap();
        let tier =
            pool.parts().objects.whole_tier(&topology).filter(|_| topology.tier.unwrap().allows_weaker);
        let weakest = tier.map_or(weakest, |tier| weakest.min(tier.layout.tolerance()));
        assert!(weakest >= self.scheme.parity());
        assert_eq!((status.health, status.margin), (Health::Healthy, weakest as i64), "{status:#?}");
        match pool.migrate_step() {
            Err(AdminError::Fs(error @ FsError::NoSpace)) => self.excuse(&error),
            resumed => resumed.unwrap(),
        }
        pool.gc().unwrap();
        self.acknowledge();
        let report = pool.heal_now(Task::Scrub, &mut |_| true).unwrap();
        assert!(report.findings.is_empty() && report.problem.is_none(), "the background left {report:#?}");
        assert_no_leak(&self.world, &pool);
        assert!(Observed::of(&pool).unwrap().matches(self.model()), "healing changed the tree");
        self.is_troubled = false;
        pool
    }

    /// With too much damage there may be errors, but what is read must be right.
    fn go_beyond_the_budget(&mut self) {
        let mut machine = self.world.machine();
        machine.index = if self.random.bool() { File::default() } else { machine.index.clone() };
        for drive in &mut machine.drives {
            match self.random.u8(..6) {
                0 => drive.unplug(),
                _ => (0..self.random.u8(..60)).for_each(|_| drive.flip_a_bit(&mut self.random)),
            }
        }
        drop(machine);
        let Ok(pool) = self.world.open(Access::Read) else { return };
        let Ok(observed) = Observed::of(&pool) else { return };
        self.tally.unreadable_beyond_budget += observed.unreadable.len() as u64;
        assert!(observed.matches(self.model()), "wrong bytes beyond the budget");
    }

    fn delete_everything(&mut self) {
        fn empty(pool: &Pool, directory: InodeId) {
            for entry in pool.fs().list(directory, 0, usize::MAX).unwrap() {
                if pool.fs().inode(entry.id).unwrap().flags.protects() {
                    pool.fs().set_flags(entry.id, Flags::default()).unwrap();
                }
                if entry.kind == Kind::Directory {
                    empty(pool, entry.id);
                    pool.fs().remove_directory(directory, &entry.name).unwrap();
                } else {
                    pool.fs().unlink(directory, &entry.name).unwrap();
                }
            }
        }
        let pool = self.world.open(Access::Write).unwrap();
        for volume in self.model().tops() {
            for (_, snapshot) in pool.snapshots().all(volume.0).unwrap() {
                pool.snapshots().delete(volume.0, &snapshot.name, &snapshot.name).unwrap();
            }
        }
        empty(&pool, InodeId::ROOT);
        pool.gc().unwrap();
        pool.migrate_step().unwrap();
        pool.maintenance().finisher.step().unwrap();
        pool.gc().unwrap();
        assert_eq!(
            (row_count(&pool), pool.fs().inode_count().unwrap()),
            (if pool.parts().root.features().has_volumes() { 5 } else { 3 }, 1),
            "only the counters, the root, its volume and the directory of snapshots are left"
        );
        assert_no_leak(&self.world, &pool);
        assert_consistent(&pool);
    }
}
