//! Damage past the budget, and the way from there to a healthy pool with all that can still be read.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::rivals::write_marker;
use super::tally::Tally;
use crate::admin::DeviceAdmin;
use crate::admin::{Change, Health, NewDevice};
use crate::device::{JOURNAL_DIRECTORY, ROOT_PATH};
use crate::fs::{AttributeChanges, Flags, InodeId};
use crate::maintenance::Task;
use crate::pool::{Access, Choice, Pool};
use crate::simulation::disk::{Disk, File, Node};
use crate::simulation::driver::Driver;
use crate::simulation::model::Model;
use crate::simulation::observe::{Observed, assert_consistent};
use crate::simulation::operation::Operation;
use crate::simulation::world::World;

pub struct Disaster<'a> {
    /// A copy, so that the run goes on unharmed.
    world: World,
    random: Rng,
    tally: &'a mut Tally,
    /// Every state since the pool was last closed.
    states: Vec<Model>,
    members: Vec<usize>,
    unplugged: Vec<usize>,
    kind: u8,
}

impl<'a> Disaster<'a> {
    /// `world` has a healthy pool that is closed, with the tree of `model`.
    pub fn strike(world: &World, model: &Model, random: Rng, tally: &'a mut Tally) {
        let (states, members, unplugged) = (vec![model.pruned(&BTreeSet::new())], Vec::new(), Vec::new());
        let mut disaster = Self { world: world.copy(), random, tally, states, members, unplugged, kind: 0 };
        disaster.world.machine().drives.iter_mut().for_each(|drive| drive.capacity_bytes = 64 << 20);
        disaster.world.machine().requests_until_crash = None;
        let tolerance = disaster.work_and_crash();
        let must_open = disaster.damage(tolerance);
        let Some(pool) = disaster.recover(must_open) else { return };
        let tree = disaster.mend(pool);
        disaster.bring_back_the_lost_devices(&tree);
    }

    /// Returns how many devices its checkpoints can lose.
    fn work_and_crash(&mut self) -> usize {
        let pool = self.world.open(Access::Write).unwrap();
        pool.parts().durability.rewrite_checkpoints().unwrap();
        for _ in 0..self.random.usize(1..20) {
            let present = self.states.last().unwrap();
            let mut operation = Operation::draw(present, false, &mut self.random);
            if let Ok(made) = operation.perform(&pool) {
                let next = present.after(&operation, made.unwrap_or(InodeId(0))).unwrap();
                self.states.push(next.pruned(&BTreeSet::new()));
            }
            if self.random.u8(..8) == 0 { pool.parts().reclaimer.free_unused() } else { pool.fs().sync() }
                .unwrap();
        }
        self.members =
            pool.parts().objects.devices.online().map(|(_, slot)| slot.location.parse().unwrap()).collect();
        let topology = pool.parts().objects.topology();
        // The tolerance comes from the policy, since the checkpoints' own layout is what is being judged.
        let policy = topology.metadata_policy().layout;
        let off_the_tier = topology.devices_of(topology.metadata_policy()).count();
        let reach = if policy.scheme.duplication() > 1 { policy.scheme.width() } else { off_the_tier };
        (policy.tolerance() + 2).min(reach - 1)
    }

    /// Returns whether the metadata must have outlasted it.
    fn damage(&mut self, tolerance: usize) -> bool {
        let machine = &mut *self.world.machine();
        machine.cut_power();
        machine.index = if self.random.bool() { File::default() } else { machine.index.clone() };
        let kind = self.random.u8(..6);
        self.kind = kind;
        if kind < 3 {
            let count = self.random.usize(self.members.len().div_ceil(2).min(tolerance)..self.members.len());
            self.unplugged = self.random.choose_multiple(self.members.iter().copied(), count);
            self.unplugged.iter().for_each(|&drive| machine.drives[drive].unplug());
            return count <= tolerance;
        }
        for &drive in &self.members {
            let drive = &mut machine.drives[drive];
            match kind {
                3 => drive.disk.delete_below(JOURNAL_DIRECTORY),
                4 => rot(&mut drive.disk, ROOT_PATH, 20),
                _ => (0..self.random.u8(..30)).for_each(|_| drive.flip_a_bit(&mut self.random)),
            }
        }
        // The previous root may name checkpoints that have been freed.
        kind == 3
    }

    fn recover(&mut self, must_open: bool) -> Option<Pool> {
        let before = self.world.disks();
        if let Ok(pool) = self.world.open(Access::Write).map(|pool| pool.fs().is_writable().then_some(pool))
            && pool.is_some()
        {
            return pool;
        }
        self.world.assert_disks_are(&before, "an open that failed, or was read-only,");
        match self.world.open_choosing(&Choice { accepts_loss: true, ..Choice::default() }) {
            Ok(pool) => {
                assert!(pool.fs().is_writable(), "the pool is read-only, though its losses were accepted");
                self.tally.recoveries += 1;
                Some(pool)
            }
            Err(error) => {
                assert!(!must_open, "the metadata did not outlast what it must: {error}");
                self.world.assert_disks_are(&before, "a recovery that failed");
                None
            }
        }
    }

    /// Does as the runbook says. Returns the tree that is left.
    fn mend(&mut self, pool: Pool) -> Model {
        let found = Observed::of(&pool).unwrap();
        assert!(
            self.states.iter().any(|state| found.matches(state)),
            "the recovered tree never existed, after damage of kind {}: {:?}",
            self.kind,
            found.unreadable
        );
        assert_consistent(&pool);
        let devices = &pool.parts().objects.devices;
        let topology = pool.parts().objects.topology();
        let absent: Vec<_> =
            topology.devices.iter().filter(|device| devices.slot_of(device.id).is_none()).collect();
        let absent = absent.iter().map(|device| Some(device.id.to_string()));
        for old in absent.chain((topology.devices.len()..self.members.len()).map(|_| None)) {
            let new =
                NewDevice { location: self.world.add_drive(64 << 20).to_string(), ..NewDevice::default() };
            let change = old.map_or(Change::Add(new.clone()), |old| Change::Replace { old, new });
            DeviceAdmin::of(&pool).change(&change, false, &mut |_| true).unwrap();
        }
        pool.heal_now(Task::Scrub, &mut |_| true).unwrap();
        let repaired = Observed::of(&pool).unwrap();
        assert!(
            repaired.unreadable == found.unreadable && repaired.model == found.model,
            "repair changed the tree"
        );

        let lost: BTreeSet<_> = found.unreadable.iter().map(|(id, _)| *id).collect();
        for volume in found.model.tops() {
            for (name, top) in found.model.snapshots(volume) {
                if !found.model.below(*top).is_disjoint(&lost) {
                    let name = str::from_utf8(name).unwrap();
                    pool.snapshots().delete(volume.0, name, name).unwrap();
                }
            }
        }
        for &id in lost.iter().filter(|id| !id.is_read_only()) {
            pool.fs().set_flags(id, Flags::default()).unwrap();
            pool.fs().set_attributes(id, &AttributeChanges { size: Some(0), ..Default::default() }).unwrap();
        }
        pool.gc().unwrap();
        pool.heal_now(Task::Repair, &mut |_| true).unwrap();
        let status = pool.status().unwrap();
        assert_eq!(status.health, Health::Healthy, "with the lost files deleted: {status:#?}");
        write_marker(&pool, "after the disaster").unwrap();
        let left = Observed::of(&pool).unwrap();
        let is_kept = |(id, node): (&InodeId, &crate::simulation::model::Node)| {
            lost.contains(id) || found.model.nodes.get(id).is_none_or(|before| before.bytes == node.bytes)
        };
        assert!(
            left.unreadable.is_empty() && left.model.nodes.iter().all(is_kept),
            "a whole file was harmed"
        );
        left.model
    }

    fn bring_back_the_lost_devices(&mut self, tree: &Model) {
        let returning = std::mem::take(&mut self.unplugged);
        let before = self.world.disks();
        for are_alone in [true, false].into_iter().filter(|_| !returning.is_empty()) {
            for (number, drive) in self.world.machine().drives.iter_mut().enumerate() {
                drive.unplug();
                drive.fault = drive.fault.filter(|_| are_alone && !returning.contains(&number));
            }
            let opened = self.world.open(Access::Write);
            if are_alone {
                assert!(
                    !opened.is_ok_and(|pool| pool.fs().is_writable()),
                    "lost devices took writes on their own"
                );
            } else {
                let pool = opened.unwrap_or_else(|error| panic!("lost devices keep the pool shut: {error}"));
                assert!(pool.fs().is_writable() && Observed::of(&pool).unwrap().matches(tree));
                pool.gc().unwrap();
                self.tally.lost_devices_returned += 1;
            }
            let now = self.world.disks();
            assert!(
                returning.iter().all(|&drive| now[drive].reads_as(&before[drive])),
                "a lost device was written to"
            );
        }
    }
}

fn rot(disk: &mut Disk, path: &str, position: usize) {
    if let Some(Node::File(number)) = disk.names.get(path) {
        disk.files.get_mut(number).unwrap().flipped.push((position, 1));
    }
}
