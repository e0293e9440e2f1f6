//! The object layer as the layers above see it. Each call is handed to the part that does that job.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::cache::Loan;
use super::get::Reader;
use super::locator::Locator;
use super::pins::Pins;
use super::placement::{self, JournalPlaces, Placer};
use super::put::{self, Content};
use super::space::Capacity;
use super::tier_cache::TierCache;
use super::whole::WholeObject;
use super::{
    Ahead, Choice, Class, Devices, Floor, Hint, Models, ObjectError, Order, Pledge, Policy, Put, Reading,
    Round, Slot, Sources, Stored, Topology, UsableSpace, remove, sturdy, tier,
};
use crate::archive::{Layout, ObjectInfo};
use crate::ids::ObjectId;
use crate::locks::RwLock;

pub struct ObjectStore {
    pub devices: Arc<Devices>,
    pub(super) pins: Pins,
    pub(super) reader: Reader,
    locator: Arc<Locator>,
    topology: Arc<RwLock<Arc<Topology>>>,
    /// How large a rewrite of the checkpoints would be.
    rewrite_bytes: AtomicU64,
    removed_objects: AtomicU64,
}

impl ObjectStore {
    /// `epoch` is the writer's, and goes into the id of each new object.
    pub fn new(devices: Arc<Devices>, topology: Topology, epoch: u32, cache_bytes: usize) -> Arc<Self> {
        devices.set_members(topology.devices.iter().map(|device| device.id).collect());
        let tier_cache = TierCache::new(devices.clone(), &topology);
        let topology = Arc::new(RwLock::new(Arc::new(topology)));
        let locator = Arc::new(Locator::new(devices.clone(), topology.clone()));
        Arc::new(Self {
            devices,
            pins: Pins::new(epoch),
            reader: Reader::new(locator.clone(), cache_bytes, tier_cache),
            locator,
            topology,
            rewrite_bytes: AtomicU64::new(0),
            removed_objects: AtomicU64::new(0),
        })
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.topology.read().clone()
    }

    /// Adopts a topology that a majority of the devices has accepted.
    pub fn set_topology(&self, topology: Topology) {
        self.devices.set_members(topology.devices.iter().map(|device| device.id).collect());
        self.devices.allow_writes(topology.majority());
        self.locator.note_regions(&topology);
        self.tier_cache().note_topology(&topology);
        *self.topology.write() = Arc::new(topology);
    }
}

/// Writing and removing.
impl ObjectStore {
    /// Starts a new object, with a narrower scheme if too few devices are online for the policy's.
    /// `bytes_in_a_sync` is given for one that is to be synced as it grows.
    pub fn start_put(
        self: &Arc<Self>,
        order: impl Into<Order>,
        bytes_in_a_sync: Option<usize>,
    ) -> Result<Put, ObjectError> {
        Put::start(self, Content::Data(order.into()), Vec::new(), bytes_in_a_sync)
    }

    /// Stores what `fill` writes, which goes on from `started` if there is one. When too many
    /// devices fail it starts over on others, and calls `fill` again with an empty put.
    pub fn put(
        self: &Arc<Self>,
        order: impl Into<Order>,
        started: Option<Put>,
        fill: impl FnMut(&mut Put),
    ) -> Result<Stored, ObjectError> {
        put::put_with_retries(self, Content::Data(order.into()), started, fill)
    }

    /// Like `put`, for one copy of a checkpoint.
    pub fn put_checkpoint(self: &Arc<Self>, fill: impl FnMut(&mut Put)) -> Result<Stored, ObjectError> {
        put::put_with_retries(self, Content::Checkpoint, None, fill)
    }

    /// Whether a checkpoint that is written now would be sturdier than `object`, or would fit the devices better.
    pub fn is_checkpoint_outdated(&self, object: &ObjectInfo) -> bool {
        sturdy::is_outdated(object, &self.topology(), &self.capacity())
    }

    /// The id of the newest put that has begun.
    pub fn last_id(&self) -> ObjectId {
        self.pins.last_id()
    }

    /// Whether every object up to `id` is settled: its put has ended, and nothing pins it.
    pub fn is_settled_up_to(&self, id: ObjectId) -> bool {
        self.pins.is_settled_up_to(id)
    }

    /// The time in the newest id up to which every object is settled.
    pub fn settled_microseconds(&self) -> u64 {
        self.pins.settled_microseconds()
    }

    /// Up to `limit` settled objects that have an archive on an online device, and that the inventory does not
    /// know to be in the catalog.
    pub fn strays(&self, limit: usize) -> BTreeSet<ObjectId> {
        self.pins.strays(&self.devices, limit)
    }

    /// What the inventory keeps of a catalogued object.
    pub fn class_of(&self, topology: &Topology, object: &ObjectInfo) -> Class {
        let is_own = object.id.epoch == self.pins.epoch() && self.devices.write_quorum() > 0;
        Class { partition: topology.partition_of(object), layout: object.layout, is_own }
    }

    /// Whether the inventory knows the object's archives without a further listing.
    pub fn is_listed(&self, object: &ObjectInfo) -> bool {
        let class = self.class_of(&self.topology(), object);
        self.devices.needs_no_listing(&class) || self.devices.is_listed(class.partition)
    }

    /// Archives on devices that are away stay in the inventory, for a later removal. Returns how many objects
    /// have none left.
    pub fn remove_objects(&self, objects: &BTreeSet<ObjectId>) -> u64 {
        let removed = remove::remove_objects(&self.devices, objects);
        self.removed_objects.fetch_add(removed, Ordering::Relaxed);
        removed
    }

    /// How many objects have been removed since the pool was opened.
    pub fn removed_objects(&self) -> u64 {
        self.removed_objects.load(Ordering::Relaxed)
    }
}

/// Reading.
impl ObjectStore {
    pub fn locator(&self) -> &Locator {
        &self.locator
    }

    /// Reads `info` from end to end, past the cache.
    pub fn whole<'a>(&'a self, info: &'a ObjectInfo) -> WholeObject<'a> {
        WholeObject::new(&self.locator, info)
    }

    /// Appends `range` of the object to `out`.
    #[cfg(any(test, fuzzing))]
    pub fn read(&self, info: &ObjectInfo, range: Range<usize>, out: &mut Vec<u8>) -> Result<(), ObjectError> {
        self.reader.start(info, range, Hint::None)?.finish(self, out)
    }

    /// Yields a reading for each range, with the next few on their way.
    pub fn read_each<'a>(
        &'a self,
        ranges: impl Iterator<Item = (&'a ObjectInfo, Range<usize>)>,
        hint: Hint,
    ) -> impl Iterator<Item = Result<Reading, ObjectError>> {
        self.reader.start_each(ranges, hint)
    }

    /// Asks for a segment before it is needed, unless it would cost more than `room_bytes` of the cache.
    pub fn ask_ahead(&self, info: &ObjectInfo, segment: usize, room_bytes: u64) -> Option<Ahead> {
        self.reader.ask_ahead(info, segment, room_bytes)
    }

    pub fn cache_bytes(&self) -> usize {
        self.reader.cache().capacity_bytes()
    }

    /// Has the cache leave so much memory to the caller, in the place of what it was lent before.
    pub fn lend_from_cache(&self, bytes: usize) {
        self.reader.cache().lend(bytes);
    }

    /// Has the cache make room for an object that the caller is about to hold in memory.
    pub fn borrow_room_for(&self, object: &ObjectInfo) -> Loan<'_> {
        self.reader.cache().borrow(object.length as usize)
    }

    /// The object's segments in order, past the cache.
    pub fn segments<'a>(
        &'a self,
        info: &'a ObjectInfo,
        sources: Sources<'a>,
    ) -> impl Iterator<Item = Result<Vec<u8>, ObjectError>> + 'a {
        self.whole(info).segments(sources)
    }

    /// See [`Locator::look_for`].
    pub fn look_for(&self, object: &ObjectInfo) -> bool {
        if self.is_listed(object) {
            self.locator.look_among_writers(object)
        } else {
            self.locator.look_for(object)
        }
    }

    /// Has the next `look_for` ask the devices, even if the last one found archives lacking.
    pub fn look_again_for(&self, object: ObjectId) {
        self.locator.look_again_for(object);
    }

    /// Whether too few archives are left to decode any segment. Reads no device.
    pub fn lacks_archives(&self, info: &ObjectInfo) -> bool {
        self.locator.lack(info.layout, self.devices.inventory.places(info.id))
    }

    /// Reads `range` again after it has failed a check of the caller's own, so that one device may be lying.
    /// Each holder is left out in turn, until `accept` takes the bytes.
    pub fn read_around_a_liar<T>(
        &self,
        info: &ObjectInfo,
        range: Range<usize>,
        accept: impl FnMut(Vec<u8>) -> Option<T>,
    ) -> Option<T> {
        self.note_wrong_bytes(info);
        self.whole(info).read_without_each_holder(range, accept)
    }

    /// Reports wrong bytes from a device that is not known yet.
    pub fn note_wrong_bytes(&self, info: &ObjectInfo) {
        log::warn!("a device gave wrong bytes for object {}; `ecfs scrub` will name it", info.id);
        self.forget_cached(info);
    }

    /// Drops the object's cached segments, which may have been decoded from wrong bytes.
    pub fn forget_cached(&self, info: &ObjectInfo) {
        self.reader.forget(info);
    }
}

/// Placement and space.
impl ObjectStore {
    pub fn placer(&self) -> Placer<'_> {
        Placer::new(&self.devices, self.topology(), self.capacity())
    }

    fn capacity(&self) -> Capacity<'_> {
        Capacity::new(&self.devices, self.topology(), self.rewrite_bytes.load(Ordering::Relaxed))
    }

    /// The devices that can be given archives now.
    pub fn takers(&self) -> Vec<Choice> {
        placement::takers(&self.devices, &self.topology())
    }

    /// The devices that can be given archives of `policy` now.
    pub fn takers_for(&self, policy: &Policy) -> Vec<Choice> {
        placement::takers_for(&self.devices, &self.topology(), policy)
    }

    /// Whether an object that is written now can have all the margin of its policy.
    pub fn can_write_in_full(&self, policy: &Policy) -> bool {
        let (topology, takers) = (self.topology(), self.takers_for(policy));
        let caps = topology.spread_of(policy).elastic.unwrap_or_default();
        let takers = takers.iter().filter_map(|(device, _)| topology.device(*device));
        caps.widest(takers) >= policy.narrowest().scheme.width()
    }

    /// See [`Placer::for_a_journal`].
    pub fn journal_places(&self, topology: &Topology) -> JournalPlaces {
        self.placer().for_a_journal(topology)
    }

    /// The layout that a large object of `policy` would get now, if all its devices were online.
    pub fn next_layout(&self, policy: &Policy) -> Layout {
        let chosen = policy.is_elastic().then(|| {
            let (model, bytes) =
                (self.capacity().pledged_model(policy), self.smallest_reserve(Some(policy)) / 4);
            model.choose(bytes, &[]).or_else(|| model.choose_regardless(bytes))
        });
        chosen.flatten().and_then(|chosen| policy.layout_on(chosen.len())).unwrap_or(policy.layout)
    }

    /// Has placement count on the room of an object that is about to be freed.
    pub fn expect_freed(&self, object: &ObjectInfo) -> Vec<Pledge> {
        let places = self.devices.inventory.places(object.id);
        let slots = places.iter().filter_map(|place| self.devices.online_slot_of(place.device));
        slots.map(|slot| Pledge::new(slot, object.archive_bytes() as i64)).collect()
    }

    /// Records how large a rewrite of the checkpoints would be, for which each device then keeps room.
    pub fn set_rewrite_bytes(&self, bytes: u64) {
        self.rewrite_bytes.store(bytes, Ordering::Relaxed);
    }

    pub fn usable_space(&self, policy: &Policy) -> UsableSpace {
        self.models(policy).usable_space()
    }

    pub fn models(&self, policy: &Policy) -> Models {
        self.capacity().models(policy)
    }

    /// See [`Capacity::smallest_reserve`].
    pub fn smallest_reserve(&self, policy: Option<&Policy>) -> u64 {
        self.capacity().smallest_reserve(policy)
    }

    /// See [`Capacity::has_room_to_compact`].
    pub fn has_room_to_compact(&self, policy: &Policy) -> bool {
        self.capacity().has_room_to_compact(policy)
    }

    /// See [`Capacity::compaction_room`].
    pub fn compaction_room(&self, policy: &Policy) -> u64 {
        self.capacity().compaction_room(policy)
    }

    /// See [`Capacity::metadata_room`].
    pub fn metadata_room(&self, floor: Floor) -> Option<u64> {
        self.capacity().metadata_room(floor)
    }

    /// See [`Capacity::allocate_reserves`].
    pub fn allocate_reserves(&self) -> Round<()> {
        self.capacity().allocate_reserves()
    }

    /// See [`Capacity::raw_space`].
    pub fn raw_space(&self, slot: &Slot) -> (u64, u64) {
        self.capacity().raw_space(slot)
    }

    /// See [`Capacity::spare_bytes`].
    pub fn spare_bytes(&self, slot: &Slot) -> i128 {
        self.capacity().spare_bytes(slot)
    }
}

/// The tier.
impl ObjectStore {
    /// See [`tier::if_whole`].
    pub fn whole_tier<'a>(&self, topology: &'a Topology) -> Option<&'a Policy> {
        tier::if_whole(&self.devices, topology)
    }

    pub fn tier_cache(&self) -> &TierCache {
        self.reader.tier_cache()
    }

    /// Copies a few hot segments to the tier, and removes the copies that must go. Returns whether any waited.
    pub fn tend_tier_cache(&self) -> bool {
        let (spare, segments) = (|slot: &Slot| self.spare_bytes(slot), self.reader.read_hot_segments());
        self.tier_cache().shrink(&spare);
        let has_work = !segments.is_empty();
        self.tier_cache().insert(segments, &spare);
        has_work
    }
}
