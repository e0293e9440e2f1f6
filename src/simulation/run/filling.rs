//! Another program fills every drive to the last byte, and the pool must still be able to delete.

use super::Run;
use super::faults::Era;
use crate::fs::{Flags, InodeId, Kind};
use crate::pool::Pool;
use crate::simulation::driver::Driver;
use crate::simulation::fullness::may_be_full;
use crate::simulation::operation::Operation;
use crate::simulation::world::Drive;

impl Run {
    pub(super) fn may_be_full(&self) -> bool {
        let topology = self.objects.upgrade().unwrap().topology();
        may_be_full(self.model(), &self.world.machine(), &topology, self.is_troubled)
    }

    /// Takes a pool that has just healed, and returns it healed again.
    pub(super) fn fill_drives_and_delete(&mut self, mut pool: Pool) -> Pool {
        if self.random.u8(..4) > 0 {
            return pool;
        }
        trace!(self, "another program fills the drives");
        self.era = Era::Calm;
        (0..self.random.u8(..4)).for_each(|_| self.operate(&pool));
        if self.random.bool() {
            self.crash(pool);
            self.each_drive(Drive::fill);
            pool = self.recover();
        }
        self.each_drive(Drive::fill);
        pool.watch_step().unwrap();
        (0..self.random.u8(..20)).for_each(|_| self.operate(&pool));

        let names_in = |run: &Self, directory| run.model().nodes[&directory].entries.clone();
        for volume in Vec::from_iter(self.model().tops()) {
            for name in self.model().snapshots(volume).clone().into_keys() {
                self.delete(
                    &pool,
                    Operation::DeleteSnapshot { volume, name: String::from_utf8(name).unwrap() },
                );
            }
        }
        for (id, _) in self.model().nodes.clone().into_iter().filter(|(_, node)| node.flags.protects()) {
            self.delete(&pool, Operation::SetFlags { id, flags: Flags::default() });
        }
        for (name, id) in names_in(self, InodeId::ROOT) {
            if self.model().nodes[&id].kind != Kind::Directory && self.random.bool() {
                self.delete(&pool, Operation::Remove { name: (InodeId::ROOT, name), is_directory: false });
            }
        }
        pool.gc().unwrap();
        self.acknowledge();
        self.each_drive(Drive::unfill);
        self.heal(pool)
    }

    fn each_drive(&self, act: fn(&mut Drive)) {
        self.world.machine().drives.iter_mut().for_each(act);
    }

    fn delete(&mut self, pool: &Pool, mut operation: Operation) {
        trace!(self, "{operation:?}");
        operation.perform(pool).unwrap_or_else(|error| panic!("{operation:?} on full drives: {error}"));
        self.history.push(self.model().after(&operation, InodeId(0)).unwrap().pruned(&self.held));
        pool.fs().sync().unwrap();
        self.acknowledge();
    }
}
