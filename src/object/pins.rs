//! Gives out object ids, and keeps each new object from being freed until its owner has recorded it.
//!
//! An object is *settled* once its put has ended and nothing pins it. Only a settled object may be judged garbage.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Devices;
use crate::clock::Timestamp;
use crate::ids::ObjectId;
use crate::locks::Mutex;

pub struct Pins(Arc<Mutex<State>>);

struct State {
    last_id: ObjectId,
    pinned: BTreeSet<ObjectId>,
}

/// Keeps one object from being freed, until it is dropped.
pub struct Pin {
    pub object: ObjectId,
    state: Arc<Mutex<State>>,
}

impl Pins {
    /// `epoch` is the writer's, and goes into the id of each new object.
    pub fn new(epoch: u32) -> Self {
        let state = State { last_id: ObjectId { epoch, microseconds: 0 }, pinned: BTreeSet::new() };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Ids grow even when the clock is set back.
    pub fn pin_new_id(&self, now: Timestamp) -> Pin {
        let microseconds = u64::try_from(now.seconds)
            .map_or(0, |seconds| seconds.saturating_mul(1_000_000) + u64::from(now.nanoseconds / 1000));
        let mut state = self.0.lock();
        state.last_id.microseconds = microseconds.max(state.last_id.microseconds + 1);
        let object = state.last_id;
        let is_new = state.pinned.insert(object);
        debug_assert!(is_new, "object id {object} was given out twice");
        Pin { object, state: self.0.clone() }
    }

    pub fn epoch(&self) -> u32 {
        self.last_id().epoch
    }

    pub fn last_id(&self) -> ObjectId {
        self.0.lock().last_id
    }

    pub fn is_settled_up_to(&self, id: ObjectId) -> bool {
        self.0.lock().pinned.first().is_none_or(|oldest| *oldest > id)
    }

    pub fn settled_microseconds(&self) -> u64 {
        let state = self.0.lock();
        state.pinned.first().map_or(state.last_id.microseconds, |oldest| oldest.microseconds - 1)
    }

    /// See [`super::ObjectStore::strays`].
    pub fn strays(&self, devices: &Devices, limit: usize) -> BTreeSet<ObjectId> {
        // The inventory is read before the pins, since an object is pinned before it enters the inventory.
        let online = devices.online().map(|(device, _)| device).collect();
        let mut objects = devices.inventory.uncatalogued(&online, limit);
        let state = self.0.lock();
        let last_epoch = devices.writers.last_judged_epoch(state.last_id.epoch);
        objects.retain(|object| !state.pinned.contains(object) && object.epoch <= last_epoch);
        objects
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let was_pinned = self.state.lock().pinned.remove(&self.object);
        debug_assert!(was_pinned, "object {} lost its pin early", self.object);
    }
}
