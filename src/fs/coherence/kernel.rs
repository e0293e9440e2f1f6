//! Tells the kernel of changes that did not come through it.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use super::Holds;
use crate::fs::namespace::InodeId;
use crate::locks::Mutex;

/// What the kernel may have cached, and must read again.
#[derive(Default)]
pub struct Outdated {
    /// Inodes whose attributes, and whose pages or listings, are out of date.
    pub inodes: BTreeSet<InodeId>,
    pub names: BTreeSet<(InodeId, Vec<u8>)>,
}

pub type Invalidate = Box<dyn Fn(&Outdated) + Send + Sync>;

pub struct Invalidator {
    holds: Arc<Holds>,
    kernel: OnceLock<Invalidate>,
    postponed: Mutex<Outdated>,
}

impl Outdated {
    pub fn add_name(&mut self, directory: InodeId, name: &[u8]) {
        self.inodes.insert(directory);
        self.names.insert((directory, name.into()));
    }
}

impl Invalidator {
    pub fn new(holds: Arc<Holds>) -> Self {
        Self { holds, kernel: OnceLock::new(), postponed: Mutex::default() }
    }

    pub fn connect(&self, kernel: Invalidate) {
        self.kernel.get_or_init(|| kernel);
    }

    /// Keeps what unfinished work has outdated, for the next `invalidate`.
    pub fn postpone(&self, outdated: Outdated) {
        let mut postponed = self.postponed.lock();
        postponed.inodes.extend(outdated.inodes);
        postponed.names.extend(outdated.names);
    }

    /// Has the kernel drop what is outdated. It first waits for the requests that are under way, so no frozen
    /// volume may be holding any up.
    pub fn invalidate(&self, mut outdated: Outdated) {
        let mut postponed = std::mem::take(&mut *self.postponed.lock());
        outdated.inodes.append(&mut postponed.inodes);
        outdated.names.append(&mut postponed.names);
        let Some(kernel) = self.kernel.get() else { return };
        let is_known = |id: &InodeId| *id == InodeId::ROOT || self.holds.is_held(*id);
        outdated.inodes.retain(is_known);
        outdated.names.retain(|(directory, _)| is_known(directory));
        kernel(&outdated);
    }
}
