//! The one way to change the topology. Its lock is held to read, edit and record, and never through a job,
//! so no command waits for a scrub or a repair to get it. It also keeps edits of the pool file apart.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::device::Medium;
use crate::fs::Parts;
use crate::fs::space::Compaction;
use crate::locks::{Mutex, MutexGuard, rank};
use crate::meta::{MetaError, RootStore};
use crate::object::{ObjectStore, Topology};

pub struct TopologyLock {
    objects: Arc<ObjectStore>,
    root: Arc<dyn RootStore>,
    compaction: Arc<Compaction>,
    editing: Mutex<(), rank::Topology>,
    policies: Mutex<(), rank::Policies>,
    generation: AtomicU64,
}

pub struct TopologyEditor<'a> {
    lock: &'a TopologyLock,
    _editing: MutexGuard<'a, ()>,
}

impl TopologyLock {
    pub fn new(parts: &Parts) -> Self {
        Self {
            objects: parts.objects.clone(),
            root: parts.root.clone(),
            compaction: parts.compaction.clone(),
            editing: Mutex::default(),
            policies: Mutex::default(),
            generation: AtomicU64::new(0),
        }
    }

    pub fn lock(&self) -> TopologyEditor<'_> {
        TopologyEditor { lock: self, _editing: self.editing.lock() }
    }

    /// Keeps commands on policies apart, through their long parts too, without holding up a change of devices.
    /// So a policy is not deprecated between being chosen for a directory and being given to it.
    pub fn lock_policies(&self) -> MutexGuard<'_, ()> {
        self.policies.lock()
    }

    /// Grows after each attempt to record a topology.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }
}

impl TopologyEditor<'_> {
    /// A copy of the present topology, to edit and record.
    pub fn copy(&self) -> Topology {
        Topology::clone(&self.lock.objects.topology())
    }

    /// Durably records a topology that has at most one device more or fewer.
    pub fn record(&self, topology: Topology) -> Result<(), MetaError> {
        let outcome = self.lock.root.set_topology(topology);
        self.lock.compaction.reconsider();
        self.lock.generation.fetch_add(1, Ordering::AcqRel);
        outcome
    }

    /// Nodes find each other through the root record, so this copies their locations there from the pool
    /// file. The pool must be writable.
    pub fn record_node_locations(&self) {
        let (present, mut next) = (self.lock.objects.topology(), self.copy());
        for (device, slot) in self.lock.objects.devices.online() {
            let was_on_node =
                present.locations.get(&device).is_some_and(|old| Medium::of(old) == Medium::Node);
            if was_on_node || slot.medium == Medium::Node {
                next.locations.insert(device, slot.location.clone());
            }
        }
        if next != *present
            && let Err(error) = self.record(next)
        {
            log::warn!("cannot record where the nodes are now: {error}");
        }
    }
}
