//! The devices of one pool: which are there, and what they hold.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::gate::Gate;
use super::inventory::{Inventory, Place};
use super::reputation::Reputations;
use super::slot::{DeviceState, Slot, Trouble};
use super::{ObjectError, OfflineDevices, Round, Topology};
use crate::clock::Clock;
use crate::device::{Connector, Platform, Queue};
use crate::ids::{DeviceId, ObjectId, PoolId};

const MAX_ADDED_SLOTS: usize = 1024;

pub struct Devices {
    pub pool: PoolId,
    /// Only ever added to, so that a slot can be borrowed without a lock.
    slots: Box<[OnceLock<Arc<Slot>>]>,
    pub inventory: Inventory,
    pub reputations: Reputations,
    pub(super) platform: Platform,
    /// `None` until a root record has been read. Locked while a device is put into a slot, so that
    /// one id is never in two.
    pub(super) members: Mutex<Option<BTreeSet<DeviceId>>>,
    pub(super) offline: Mutex<OfflineDevices>,
    pub(super) arrivals: AtomicU64,
    pub(super) gate: OnceLock<Gate>,
    /// How many devices writing needs; zero while the pool is only read.
    write_quorum: AtomicUsize,
    /// Where this process is.
    region: OnceLock<String>,
}

impl Devices {
    /// Looks at every location. Those that hold no device of this pool are left untouched.
    pub fn discover(platform: &Platform, pool: PoolId, locations: &[String]) -> std::io::Result<Arc<Self>> {
        Self::discover_except(platform, pool, locations, OfflineDevices::new())
    }

    pub fn discover_except(
        platform: &Platform,
        pool: PoolId,
        locations: &[String],
        offline: OfflineDevices,
    ) -> std::io::Result<Arc<Self>> {
        let devices = Arc::new(Self {
            offline: Mutex::new(offline),
            pool,
            slots: (0..locations.len() + MAX_ADDED_SLOTS).map(|_| OnceLock::new()).collect(),
            inventory: Inventory::default(),
            reputations: Reputations::default(),
            platform: platform.clone(),
            members: Mutex::default(),
            arrivals: AtomicU64::new(0),
            gate: OnceLock::new(),
            write_quorum: AtomicUsize::new(0),
            region: OnceLock::new(),
        });
        locations.iter().try_for_each(|location| devices.add_slot(location))?;
        devices.rescan();
        Ok(devices)
    }

    pub fn slots(&self) -> impl Iterator<Item = &Arc<Slot>> {
        self.slots.iter().map_while(OnceLock::get).filter(|slot| !slot.status.lock().is_closed)
    }

    pub fn add_slot(&self, location: &str) -> std::io::Result<()> {
        let queue = Queue::new(self.platform.workers_for_each_device)?;
        let slot = Arc::new(Slot::new(location.into(), queue, self.platform.clock.clone()));
        let is_placed = self.slots.iter().any(|cell| cell.set(slot.clone()).is_ok());
        is_placed
            .then_some(())
            .ok_or_else(|| std::io::Error::other("too many devices were added; mount the pool again"))
    }

    /// Stops looking at a slot that holds no device.
    pub fn close_slot(&self, slot: &Slot) {
        slot.status.lock().is_closed = true;
    }

    /// To be called before anything is read. Reads then keep to that region while they can.
    pub fn set_region(&self, region: &str) {
        self.region.get_or_init(|| region.into());
    }

    pub(super) fn far_among(&self, topology: &Topology) -> BTreeSet<DeviceId> {
        let far = topology
            .devices
            .iter()
            .filter(|device| self.region.get().is_some_and(|own| *own != device.region));
        far.map(|device| device.id).collect()
    }

    /// Lets other hosts have the devices without waiting for a lease to run out.
    pub fn release(self: &Arc<Self>) {
        let mut round = Round::new(self);
        for (device, slot) in self.online() {
            round.read(device.0.into(), slot, |connection| {
                connection.device.release();
                Ok(())
            });
        }
        round.finish();
    }

    pub fn connector(&self) -> &dyn Connector {
        &*self.platform.connector
    }

    /// Lets go of any other device of this pool, and takes no other in.
    pub fn set_members(&self, members: BTreeSet<DeviceId>) {
        let mut known = self.members.lock();
        for slot in self.slots() {
            if let Some(retired) = slot.device().filter(|device| !members.contains(device)) {
                slot.set_state(DeviceState::Missing, None);
                slot.set_state(DeviceState::Missing, Some(Trouble::Retired(retired)));
            }
        }
        self.inventory.keep_only(&members);
        *known = Some(members);
    }

    pub fn clock(&self) -> &dyn Clock {
        &*self.platform.clock
    }

    pub fn slot_of(&self, device: DeviceId) -> Option<&Arc<Slot>> {
        self.slots().find(|slot| slot.device() == Some(device))
    }

    pub fn online_slot_of(&self, device: DeviceId) -> Option<&Arc<Slot>> {
        self.slot_of(device).filter(|slot| slot.is_online())
    }

    pub fn online(&self) -> impl Iterator<Item = (DeviceId, &Arc<Slot>)> {
        self.slots().filter(|slot| slot.is_online()).filter_map(|slot| Some((slot.device()?, slot)))
    }

    /// The archives of an object that are on online devices.
    pub fn online_places(&self, object: ObjectId) -> Vec<Place> {
        let mut places = self.inventory.places(object);
        places.retain(|place| self.online_slot_of(place.device).is_some());
        places
    }

    /// Grows each time that a device comes online.
    pub fn arrivals(&self) -> u64 {
        self.arrivals.load(Ordering::Acquire)
    }

    pub fn allow_writes(&self, quorum: usize) {
        self.write_quorum.store(quorum, Ordering::Release);
    }

    pub fn write_quorum(&self) -> usize {
        self.write_quorum.load(Ordering::Acquire)
    }

    /// Whether a majority would still be online without the late ones.
    pub(super) fn can_spare(&self, is_late: impl Fn(&Arc<Slot>) -> bool) -> bool {
        let others = self.online().filter(|(_, slot)| !is_late(slot)).count();
        others
            >= Some(self.write_quorum()).filter(|&quorum| quorum > 0).unwrap_or(self.slots().count() / 2 + 1)
    }

    pub fn check_write_quorum(&self) -> Result<(), ObjectError> {
        let online = self.slots().filter(|slot| slot.is_online()).count();
        let needed = self.write_quorum();
        if online < needed { Err(ObjectError::TooFewDevices { online, needed }) } else { Ok(()) }
    }
}
