//! Brings faults and crashes, within the budget of the era.

use super::Run;
use crate::simulation::disk::{Disk, File};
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

impl Run {
    pub(super) fn begin_era(&mut self) {
        let machine = self.world.machine();
        let victims = self.random.choose_multiple(0..machine.drives.len(), self.scheme.parity());
        let copies = victims.into_iter().map(|victim| (victim, machine.drives[victim].disk.clone()));
        self.era = if self.random.u8(..3) == 0 { Era::Outage } else { Era::Loss(copies.collect()) };
    }

    pub(super) fn bring_a_fault(&mut self) {
        let machine = &mut *self.world.machine();
        let (victim, earlier) = match &self.era {
            Era::Loss(victims) => {
                self.random.choice(victims).map(|(victim, earlier)| (*victim, Some(earlier))).unwrap()
            }
            Era::Calm => return,
            Era::Outage => (self.random.usize(..machine.drives.len()), None),
        };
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
        match self.random.u8(..8) {
            0 | 1 => machine.index = File::default(),
            2 => (0..10).for_each(|_| flip_a_bit(&mut machine.index, &mut self.random)),
            _ => {}
        }
    }
}
