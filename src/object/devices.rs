//! The devices of one pool: which are there, and what they hold.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::ObjectError;
use super::bay::Bay;
use super::inventory::{Inventory, Place};
use crate::clock::Clock;
use crate::device::{Platform, Queue};
use crate::ids::{DeviceId, ObjectId, PoolId};

pub struct Devices {
    pub pool: PoolId,
    pub bays: Vec<Arc<Bay>>,
    pub inventory: Inventory,
    pub(super) platform: Platform,
    /// Held while a device is put into a bay, so that one id is never in two.
    pub(super) attaching: Mutex<()>,
    pub(super) arrivals: AtomicU64,
    /// How many devices writing needs; zero while the pool is only read.
    write_quorum: AtomicUsize,
}

impl Devices {
    /// Looks at every location. Those that hold no device of this pool are left untouched.
    pub fn discover(platform: &Platform, pool: PoolId, locations: &[String]) -> std::io::Result<Arc<Self>> {
        let bay = |location: &String| {
            let queue = Queue::new(platform.workers_for_each_device)?;
            Ok(Arc::new(Bay::new(location.clone(), queue, platform.clock.clone())))
        };
        let devices = Arc::new(Self {
            pool,
            bays: locations.iter().map(bay).collect::<std::io::Result<_>>()?,
            inventory: Inventory::default(),
            platform: platform.clone(),
            attaching: Mutex::default(),
            arrivals: AtomicU64::new(0),
            write_quorum: AtomicUsize::new(0),
        });
        devices.rescan();
        Ok(devices)
    }

    pub fn clock(&self) -> &dyn Clock {
        &*self.platform.clock
    }

    pub fn bay_of(&self, device: DeviceId) -> Option<&Arc<Bay>> {
        self.bays.iter().find(|bay| bay.device() == Some(device))
    }

    pub fn online_bay_of(&self, device: DeviceId) -> Option<&Arc<Bay>> {
        self.bay_of(device).filter(|bay| bay.is_online())
    }

    pub fn online(&self) -> impl Iterator<Item = (DeviceId, &Arc<Bay>)> {
        self.bays.iter().filter(|bay| bay.is_online()).filter_map(|bay| Some((bay.device()?, bay)))
    }

    /// The archives of an object that are on online devices.
    pub fn online_places(&self, object: ObjectId) -> Vec<Place> {
        let mut places = self.inventory.places(object);
        places.retain(|place| self.online_bay_of(place.device).is_some());
        places
    }

    /// Grows each time that a device comes online.
    pub fn arrivals(&self) -> u64 {
        self.arrivals.load(Ordering::Acquire)
    }

    pub fn allow_writes(&self, quorum: usize) {
        self.write_quorum.store(quorum, Ordering::Release);
    }

    pub(super) fn write_quorum(&self) -> usize {
        self.write_quorum.load(Ordering::Acquire)
    }

    /// Whether a majority would still be online without the late ones.
    pub(super) fn can_spare(&self, is_late: impl Fn(&Arc<Bay>) -> bool) -> bool {
        let others = self.online().filter(|(_, bay)| !is_late(bay)).count();
        others >= self.write_quorum().max(self.bays.len() / 2 + 1)
    }

    pub fn check_write_quorum(&self) -> Result<(), ObjectError> {
        let online = self.bays.iter().filter(|bay| bay.is_online()).count();
        let needed = self.write_quorum();
        if online < needed { Err(ObjectError::TooFewDevices { online, needed }) } else { Ok(()) }
    }
}
