//! Brings faults and crashes, within the budget of the era.

use super::Run;
use super::rivals::Backup;
use crate::device::{JOURNAL_DIRECTORY, ROOT_PATH};
use crate::pool::Pool;
use crate::simulation::disk::{Disk, File};
use crate::simulation::driver::Driver;
use crate::simulation::margins::assert_margin_is_real;
use crate::simulation::world::{Fault, flip_a_bit};

/// The fault budget between two moments of full margin.
pub enum Era {
    /// Up to m disks may do anything. Each has a copy of how it was, to go back to.
    Loss(Vec<(usize, Disk)>),
    /// Any number of disks may fail requests or be away, but none loses what it synced.
    Outage,
    /// No faults, though the last era's losses may not be mended yet.
    Calm,
}

impl Era {
    /// The drives whose contents may change behind the pool's back.
    pub fn victims(&self) -> Vec<usize> {
        match self {
            Self::Loss(victims) => victims.iter().map(|(victim, _)| *victim).collect(),
            Self::Outage | Self::Calm => Vec::new(),
        }
    }
}

impl Run {
    pub(super) fn begin_era(&mut self) {
        self.backup = (self.random.u8(..3) == 0).then(|| Backup::of(&self.world, &mut self.random));
        let machine = self.world.machine();
        let victims = self.random.choose_multiple(0..machine.drives.len(), self.scheme.parity());
        let copies = victims.into_iter().map(|victim| (victim, machine.drives[victim].disk.clone()));
        self.era = if self.random.u8(..3) == 0 { Era::Outage } else { Era::Loss(copies.collect()) };
    }

    pub(super) fn bring_a_fault(&mut self) {
        if let Some(victim) = self.random.choice(self.era.victims()).filter(|_| self.random.u8(..6) == 0)
            && self.bring_a_disk_from_the_backup(victim)
        {
            self.is_troubled = true;
            return;
        }
        let machine = &mut *self.world.machine();
        let (victim, earlier) = match &self.era {
            Era::Loss(victims) => {
                self.random.choice(victims).map(|(victim, earlier)| (*victim, Some(earlier))).unwrap()
            }
            Era::Calm => return,
            Era::Outage => (self.random.usize(..machine.drives.len()), None),
        };
        // Without its root record, nothing would tell it from the pool's own.
        if self.foreign.contains_key(&victim) {
            return;
        }
        let (drive, odds, choice) =
            (&mut machine.drives[victim], self.random.u8(1..12), self.random.u8(..10));
        trace!(self, "fault {choice} on disk {victim}");
        (self.is_troubled, self.tally.faults) = (true, self.tally.faults + 1);
        match (choice, earlier) {
            (0, _) => drive.fault = Some(Fault::Hung),
            (1, _) => drive.fault = Some(Fault::Erratic(odds)),
            (2, _) => drive.fault = Some(Fault::FailsSyncs(odds / 3 + 1)),
            (3, _) => drive.fault = Some(Fault::Full),
            (4, _) => drive.unplug(),
            (5, _) | (_, None) => drive.fault = Some(Fault::FailsWrites(odds)),
            (6 | 7, _) => (0..odds).for_each(|_| drive.flip_a_bit(&mut self.random)),
            // A disk that has been labelled since would come back blank, and so would never return.
            (8, Some(earlier))
                if earlier.file("label").ok().map(|label| &label.visible)
                    == drive.disk.file("label").ok().map(|label| &label.visible) =>
            {
                drive.unplug();
                drive.disk = earlier.clone();
            }
            _ => {
                drive.unplug();
                drive.disk.wipe();
            }
        }
    }

    /// Deletes the victims' journals or root records, and requires that `status` then knows.
    pub(super) fn delete_records_and_ask(&mut self, pool: &Pool) {
        let mut victims = self.era.victims();
        victims.retain(|victim| !self.foreign.contains_key(victim));
        let name = self.random.choice([JOURNAL_DIRECTORY, ROOT_PATH]).unwrap();
        trace!(self, "{name} is deleted on {victims:?}");
        victims.iter().for_each(|&victim| self.world.machine().drives[victim].disk.delete_below(name));
        self.is_troubled |= !victims.is_empty();
        pool.parts().objects.devices.rescan();
        let is_answered = pool.status().is_ok() && !self.world.machine().has_crashed();
        // A drive that fails requests may have failed those that would have shown its loss.
        victims.retain(|&victim| self.world.machine().drives[victim].fault.is_some());
        if is_answered && pool.fs().is_writable() {
            assert_margin_is_real(&self.world, pool, &victims);
        }
    }

    pub(super) fn end_a_fault(&mut self) {
        let drives = &mut self.world.machine().drives;
        let drive = self.random.usize(..drives.len());
        trace!(self, "disk {drive} works");
        drives[drive].fault = None;
    }

    pub(super) fn restart(&mut self) {
        self.tally.crashes += 1;
        self.held.clear();
        for _ in 0..self.random.u8(..4) / 2 * self.scheme.parity() as u8 {
            self.bring_a_fault();
        }
        let machine = &mut *self.world.machine();
        let cuts_power = self.random.u8(..4) > 0;
        trace!(self, "crash; power cut: {cuts_power}");
        if cuts_power {
            self.tally.power_cuts += 1;
            machine.cut_power();
        }
        machine.clock_offset_seconds = self.random.i64(-100..2_000_000);
        machine.is_index_full = self.random.u8(..10) == 0;
        match self.random.u8(..8) {
            0 | 1 => machine.index = File::default(),
            2 => (0..10).for_each(|_| flip_a_bit(&mut machine.index, &mut self.random)),
            _ => {}
        }
    }
}
