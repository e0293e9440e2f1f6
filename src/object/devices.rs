//! The devices of one pool: which are there, and what they hold.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::bay::{Bay, DeviceState, Trouble};
use super::gate::Gate;
use super::inventory::{Inventory, Place};
use super::reputation::Reputations;
use super::{ObjectError, OfflineDevices, Round, Topology};
use crate::clock::Clock;
use crate::device::{Connector, Platform, Queue};
use crate::ids::{DeviceId, ObjectId, PoolId};

const MOST_ADDED_BAYS: usize = 1024;

pub struct Devices {
    pub pool: PoolId,
    /// Only ever added to, so that a bay can be borrowed without a lock.
    bays: Box<[OnceLock<Arc<Bay>>]>,
    pub inventory: Inventory,
    pub reputations: Reputations,
    pub(super) platform: Platform,
    /// `None` until a root record has been read. Locked while a device is put into a bay, so that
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
            bays: (0..locations.len() + MOST_ADDED_BAYS).map(|_| OnceLock::new()).collect(),
            inventory: Inventory::default(),
            reputations: Reputations::default(),
            platform: platform.clone(),
            members: Mutex::default(),
            arrivals: AtomicU64::new(0),
            gate: OnceLock::new(),
            write_quorum: AtomicUsize::new(0),
            region: OnceLock::new(),
        });
        locations.iter().try_for_each(|location| devices.add_bay(location))?;
        devices.rescan();
        Ok(devices)
    }

    pub fn bays(&self) -> impl Iterator<Item = &Arc<Bay>> {
        self.bays.iter().map_while(OnceLock::get).filter(|bay| !bay.status.lock().is_closed)
    }

    pub fn add_bay(&self, location: &str) -> std::io::Result<()> {
        let queue = Queue::new(self.platform.workers_for_each_device)?;
        let bay = Arc::new(Bay::new(location.into(), queue, self.platform.clock.clone()));
        let is_placed = self.bays.iter().any(|slot| slot.set(bay.clone()).is_ok());
        is_placed
            .then_some(())
            .ok_or_else(|| std::io::Error::other("too many devices were added; mount the pool again"))
    }

    /// Stops looking at a bay that holds no device.
    pub fn close_bay(&self, bay: &Bay) {
        bay.status.lock().is_closed = true;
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
        for (device, bay) in self.online() {
            round.read(device.0.into(), bay, |link| {
                link.device.release();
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
        for bay in self.bays() {
            if let Some(retired) = bay.device().filter(|device| !members.contains(device)) {
                bay.set_state(DeviceState::Missing, None);
                bay.set_state(DeviceState::Missing, Some(Trouble::Retired(retired)));
            }
        }
        self.inventory.keep_only(&members);
        *known = Some(members);
    }

    pub fn clock(&self) -> &dyn Clock {
        &*self.platform.clock
    }

    pub fn bay_of(&self, device: DeviceId) -> Option<&Arc<Bay>> {
        self.bays().find(|bay| bay.device() == Some(device))
    }

    pub fn online_bay_of(&self, device: DeviceId) -> Option<&Arc<Bay>> {
        self.bay_of(device).filter(|bay| bay.is_online())
    }

    pub fn online(&self) -> impl Iterator<Item = (DeviceId, &Arc<Bay>)> {
        self.bays().filter(|bay| bay.is_online()).filter_map(|bay| Some((bay.device()?, bay)))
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

    pub fn write_quorum(&self) -> usize {
        self.write_quorum.load(Ordering::Acquire)
    }

    /// Whether a majority would still be online without the late ones.
    pub(super) fn can_spare(&self, is_late: impl Fn(&Arc<Bay>) -> bool) -> bool {
        let others = self.online().filter(|(_, bay)| !is_late(bay)).count();
        others
            >= Some(self.write_quorum()).filter(|&quorum| quorum > 0).unwrap_or(self.bays().count() / 2 + 1)
    }

    pub fn check_write_quorum(&self) -> Result<(), ObjectError> {
        let online = self.bays().filter(|bay| bay.is_online()).count();
        let needed = self.write_quorum();
        if online < needed { Err(ObjectError::TooFewDevices { online, needed }) } else { Ok(()) }
    }
}
