//! Brings in what has the pool's id but is not the pool: a copy that has moved on, and a second writer.

use super::Run;
use super::faults::Era;
use crate::device::LABEL_PATHS;
use crate::fs::{InodeId, Kind, NewInode, Writer};
use crate::meta::{MetaError, Roots};
use crate::pool::{Access, Choice, Pool, PoolError};
use crate::simulation::disk::Disk;
use crate::simulation::driver::Driver;
use crate::simulation::world::{OWNER, World};

/// A copy of all the disks, which was then used as a pool of its own.
pub struct Backup {
    disks: Vec<Option<Disk>>,
    /// The pool has had a writer since, so that each has changes which the other lacks.
    pub has_diverged: bool,
}

/// Makes a file, and returns once that is durable.
pub fn write_marker(pool: &Pool, name: &str) -> Result<(), PoolError> {
    let (id, _) =
        pool.fs().create(InodeId::ROOT, Some(name.as_bytes()), &NewInode::new(Kind::File, 0o600, OWNER))?;
    pool.fs().write(id, 0, &[7; 3000], Writer::default())?;
    Ok(pool.fs().sync()?)
}

impl Backup {
    /// The pool is healthy, and may be mounted.
    pub fn of(world: &World, random: &mut fastrand::Rng) -> Self {
        let copy = world.copy();
        let mut machine = copy.machine();
        machine.cut_power();
        // On one clock, the pool and its copy would give the same ids to different objects, which real clocks do not.
        machine.clock_offset_seconds += 100_000_000;
        machine.drives.iter_mut().for_each(|drive| drive.capacity_bytes *= 2);
        drop(machine);
        let mut members = Vec::new();
        for round in 0..random.u8(1..5) {
            let pool = copy.open(Access::Write).unwrap();
            members = pool.parts().objects.devices.online().map(|(_, slot)| slot.location.clone()).collect();
            if random.bool() {
                write_marker(&pool, &format!("only in the copy {round}")).unwrap();
            }
            if random.bool() {
                pool.gc().and(pool.parts().close()).unwrap();
            }
        }
        let drives = copy.machine().drives.clone().into_iter().enumerate();
        let disks = drives.map(|(number, drive)| members.contains(&number.to_string()).then_some(drive.disk));
        Self { disks: disks.collect(), has_diverged: false }
    }
}

impl Run {
    /// Puts the backup's disk in the place of a victim. Returns whether it did.
    pub(super) fn bring_a_disk_from_the_backup(&mut self, victim: usize) -> bool {
        let drive = &mut self.world.machine().drives[victim];
        let label = |disk: &Disk| disk.file(LABEL_PATHS[0]).ok().map(|label| label.visible.clone());
        let backup = self.backup.as_ref().filter(|backup| backup.has_diverged);
        let copy = backup.and_then(|backup| backup.disks[victim].as_ref());
        let Some(copy) = copy.filter(|copy| label(copy) == label(&drive.disk)) else { return false };
        trace!(self, "disk {victim} is replaced by the backup's");
        drive.unplug();
        (drive.disk, drive.fault) = (copy.clone(), None);
        // The backup's disk has no unsynced data, as after any power cut.
        drive.disk.sync_all();
        self.foreign.insert(victim, drive.disk.clone());
        self.tally.disks_from_copies += 1;
        true
    }

    /// Requires that no disk from the backup has been touched, and empties them as the owner would.
    pub(super) fn empty_the_foreign_disks(&mut self) {
        for (victim, brought) in std::mem::take(&mut self.foreign) {
            let drive = &mut self.world.machine().drives[victim];
            assert!(drive.disk.reads_as(&brought), "disk {victim}, from another history, was written to");
            drive.unplug();
            drive.disk.wipe();
            drive.fault = None;
        }
    }

    /// Opens the pool, and resolves a dispute as its owner would.
    pub(super) fn open_as_the_owner(&mut self) -> Result<Pool, PoolError> {
        let before = self.world.disks();
        match self.world.open(Access::Write) {
            Err(PoolError::Unreadable(pool))
                if matches!(pool.cause, MetaError::Disputed) && !self.foreign.is_empty() => {}
            opened => return opened,
        }
        self.world.assert_disks_are(&before, "an open that was refused");
        self.tally.disputes += 1;
        let devices = self.world.discover();
        let is_own = |device: &_| {
            devices
                .slot_of(*device)
                .is_some_and(|slot| !self.foreign.contains_key(&slot.location.parse().unwrap()))
        };
        let roots = self.world.roots(&devices)?;
        let keeps = |device: &_| roots.keeping(*device).is_some_and(|kept: Roots| kept.is_certain());
        let kept = roots.histories().into_iter().flatten().filter(is_own).find(keeps);
        // Where keeping it would cost the pool a device for good, the owner empties the others instead.
        let is_steady = self.world.machine().drives.iter().all(|drive| drive.fault.is_none());
        match kept.filter(|_| is_steady) {
            Some(kept) => self.world.open_choosing(&Choice { keep: Some(kept), ..Choice::default() }),
            None => {
                self.empty_the_foreign_disks();
                self.world.open(Access::Write)
            }
        }
    }

    /// Another host takes the pool over while `first` is paused, as it may from nodes. When `first` wakes, it
    /// must acknowledge nothing and harm nothing.
    pub(super) fn bring_a_second_writer(&mut self, first: Pool) {
        let mut machine = self.world.machine();
        if machine.has_crashed() || !first.fs().is_writable() || !matches!(self.era, Era::Loss(_)) {
            drop(machine);
            return self.crash(first);
        }
        trace!(self, "a second writer takes over");
        machine.drives.iter_mut().for_each(|drive| drive.end_connections());
        let own_index = std::mem::take(&mut machine.index);
        drop(machine);
        self.held.clear();
        let second = self.recover();
        let has_taken_over = second.fs().is_writable();
        self.live(&second);
        self.crash(second);

        let mut machine = self.world.machine();
        (machine.index, machine.requests_until_crash) = (own_index, None);
        drop(machine);
        if has_taken_over {
            self.tally.second_writers += 1;
            for round in 0..3 {
                self.world.machine().elapsed += std::time::Duration::from_secs(20);
                first.parts().objects.devices.rescan();
                let _ = (first.watch_step(), first.gc(), first.heal_step());
                let written = write_marker(&first, &format!("late {round}"));
                assert!(written.is_err(), "a writer that was superseded acknowledged a change");
            }
        }
        self.world.machine().requests_until_crash = Some(0);
        drop(first);
    }
}
