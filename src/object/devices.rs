//! The devices of one pool: which are there, and what they hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use super::backlog::{Backlog, Need};
use super::gate::Gate;
use super::inventory::{Inventory, Place};
use super::membership::Membership;
use super::probe::{self, Depth};
use super::reputation::Reputations;
use super::writers::{Writers, writers_behind};
use super::{
    Class, Connection, History, ObjectError, OfflineDevices, Round, SectorList, Slot, Takeover, Topology,
    bad_sectors, listing,
};
use crate::archive::Partition;
use crate::clock::Clock;
use crate::device::{Connector, Deadlines, DeviceError, Medium, Platform, Queue};
use crate::ids::{DeviceId, ObjectId, PoolId};

const MAX_ADDED_SLOTS: usize = 1024;

pub struct Devices {
    pub pool: PoolId,
    /// Slots are only ever added, so that one can be borrowed without a lock.
    slots: Box<[OnceLock<Arc<Slot>>]>,
    pub inventory: Inventory,
    pub reputations: Reputations,
    pub(super) backlog: Backlog,
    pub(super) membership: Membership,
    pub(super) gate: Gate,
    pub(super) writers: Arc<dyn Writers>,
    platform: Platform,
    arrivals: AtomicU64,
    /// How many devices writing needs; zero while the pool is only read.
    write_quorum: AtomicUsize,
    /// The region that this process is in.
    region: OnceLock<String>,
}

impl Devices {
    /// Probes every location. A location that holds no device of this pool is left untouched.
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
            membership: Membership::new(offline),
            pool,
            slots: (0..locations.len() + MAX_ADDED_SLOTS).map(|_| OnceLock::new()).collect(),
            inventory: Inventory::default(),
            backlog: Backlog::default(),
            reputations: Reputations::default(),
            platform: platform.clone(),
            arrivals: AtomicU64::new(0),
            gate: Gate::default(),
            writers: writers_behind(&*platform.connector),
            write_quorum: AtomicUsize::new(0),
            region: OnceLock::new(),
        });
        locations.iter().try_for_each(|location| devices.add_slot(location))?;
        probe::probe_all(&devices, Depth::Listing);
        Ok(devices)
    }

    pub fn slots(&self) -> impl Iterator<Item = &Arc<Slot>> {
        self.slots.iter().map_while(OnceLock::get).filter(|slot| !slot.status.lock().is_closed)
    }

    pub fn add_slot(&self, location: &str) -> std::io::Result<()> {
        let queue = Queue::new(self.platform.workers_for_each_device, Medium::of(location))?;
        let slot = Arc::new(Slot::new(location.into(), queue, &self.platform));
        let is_placed = self.slots.iter().any(|cell| cell.set(slot.clone()).is_ok());
        is_placed
            .then_some(())
            .ok_or_else(|| std::io::Error::other("too many devices were added; mount the pool again"))
    }

    /// Stops looking at a slot that holds no device.
    pub fn close_slot(&self, slot: &Slot) {
        slot.status.lock().is_closed = true;
    }

    /// Names this process's region, to which reads keep while they can. Call it before anything is read.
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

    /// Lets go of every device of this pool that is not among `members`, and takes in only those from now on.
    pub fn set_members(&self, members: BTreeSet<DeviceId>) {
        self.membership.set_members(self, members);
    }

    pub fn clock(&self) -> &Arc<dyn Clock> {
        &self.platform.clock
    }

    pub fn deadlines(&self) -> Deadlines {
        self.platform.deadlines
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
        self.online_among(self.inventory.places(object))
    }

    pub fn online_among(&self, mut places: Vec<Place>) -> Vec<Place> {
        places.retain(|place| self.online_slot_of(place.device).is_some());
        places
    }

    /// Grows each time that a device comes online.
    pub fn arrivals(&self) -> u64 {
        self.arrivals.load(Ordering::Acquire)
    }

    pub(super) fn note_arrival(&self) {
        self.arrivals.fetch_add(1, Ordering::AcqRel);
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
        match online >= needed {
            true => Ok(()),
            false if self.takeover() == Some(Takeover::Certain) => Err(ObjectError::TakenOver),
            false => Err(ObjectError::TooFewDevices { online, needed }),
        }
    }
}

/// Probing.
impl Devices {
    /// Checks every slot and its free space, without waiting for the answers.
    pub fn poll(self: &Arc<Self>) {
        probe::poll(self);
    }

    /// Checks the online devices and their free space, and waits.
    pub fn refresh(self: &Arc<Self>) {
        probe::probe_all(self, Depth::FreeSpace);
    }

    /// Checks every slot and reads from each disk, and waits. It lists a small pool too.
    pub fn inspect(self: &Arc<Self>) {
        probe::probe_all(self, Depth::Inspection);
    }

    /// Like `inspect`, for a report, which waits for no device that has stalled.
    pub fn inspect_responsive(self: &Arc<Self>) {
        probe::probe_those_that_answer(self, Depth::Inspection);
    }

    /// Lists every device again, and waits however long that takes.
    pub fn rescan(self: &Arc<Self>) {
        probe::probe_all(self, Depth::Listing);
        while self.list_next(Need::Suspected) {}
    }

    /// Has the devices listed that may have changed, and lets the others sleep. In a large pool it does not wait.
    pub fn rescan_changed(self: &Arc<Self>) {
        probe::probe_all(self, Depth::Changes);
    }

    /// From now on counts only archives that would outlast a power cut.
    pub fn sync_directories(self: &Arc<Self>) {
        probe::probe_all(self, Depth::Syncing);
    }

    /// Waits until `wanted` devices are online, or no probe is running any more. Returns whether a device came.
    pub fn await_late_devices(&self, wanted: usize) -> bool {
        probe::await_late_devices(self, wanted)
    }
}

/// The backlog of listings.
impl Devices {
    /// Whether the pool is too large to be listed while a caller waits.
    pub fn defers_listings(&self) -> bool {
        self.writers.may_defer_listings() && self.inventory.len() >= self.platform.objects_in_a_large_pool
    }

    /// Whether the inventory has all that the online devices hold of a partition.
    pub fn is_listed(&self, partition: Partition) -> bool {
        self.backlog.lacking(partition).into_iter().all(|device| self.online_slot_of(device).is_none())
    }

    /// Whether the archives of a class are known even if its partition is unlisted.
    pub fn needs_no_listing(&self, class: &Class) -> bool {
        class.is_own && !self.backlog.has_had_a_return.load(Ordering::Acquire)
    }

    /// The partitions that are not `is_listed`.
    pub fn unlisted(&self) -> BTreeSet<Partition> {
        let backlogs = self.online().flat_map(|(device, _)| self.backlog.of(device));
        backlogs.filter(|(need, _)| *need <= Need::Unlisted).map(|(_, partition)| partition).collect()
    }

    /// Once nothing is unlisted, forgets the remembered flaws of archives that are no longer there.
    pub fn forget_unmatched_flaws(&self) {
        if self.is_all_listed() {
            self.inventory.forget_awaited_flaws();
        }
    }

    pub fn is_all_listed(&self) -> bool {
        self.greatest_need().is_none_or(|need| need > Need::Unlisted)
    }

    /// How much the next listing is wanted, if any is.
    pub fn greatest_need(&self) -> Option<Need> {
        self.online().filter_map(|(device, _)| Some(self.backlog.next(device)?.0)).min()
    }

    /// Lists one partition on each device whose backlog has at least this need. Returns whether any listing has
    /// succeeded.
    pub fn list_next(self: &Arc<Self>, need: Need) -> bool {
        let next = |device| self.backlog.next(device).filter(|next| next.0 <= need).map(|next| next.1);
        listing::list_on_each(self, next)
    }

    /// Waits until nothing is unlisted.
    pub fn finish_listing(self: &Arc<Self>) {
        while self.list_next(Need::Unlisted) {}
    }

    /// Lists a partition wherever it is unlisted, and waits.
    pub(super) fn list_if_unlisted(self: &Arc<Self>, partition: Partition) {
        let lacking = self.backlog.lacking(partition);
        if !lacking.is_empty() {
            listing::list_on_each(self, |device| lacking.contains(&device).then_some(partition));
        }
    }
}

/// Which devices, and which of their sectors, are left alone.
impl Devices {
    /// From now on a device is used only if `gate` lets it in. `known` has the answer for some that are here.
    pub fn set_gate(
        self: &Arc<Self>,
        known: BTreeMap<DeviceId, bool>,
        gate: impl Fn(&Connection) -> Result<History, DeviceError> + Send + Sync + 'static,
    ) {
        self.gate.install(self, known, Box::new(gate));
    }

    pub fn offline(&self) -> OfflineDevices {
        self.membership.offline()
    }

    /// Closes the `offline` devices. Returns false if requests that hang still have something open on one of them.
    pub fn set_offline(self: &Arc<Self>, offline: OfflineDevices) -> bool {
        self.membership.set_offline(self, offline)
    }

    /// The known bad sectors of the archives that each device still has.
    pub fn bad_sectors(&self) -> BTreeMap<DeviceId, SectorList> {
        bad_sectors::lists_of(self)
    }

    pub fn restore_bad_sectors(&self, lists: BTreeMap<DeviceId, SectorList>) {
        bad_sectors::restore(self, lists);
    }
}
