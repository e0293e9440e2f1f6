//! Copies of often-read segments on the tier's devices. They have no parity, as the object stays where it is.
//!
//! A copy has the object's own bytes, so it is encrypted if they are. Objects never change, so none goes stale.

mod files;
mod heat;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::cache::Key;
use super::{Devices, Round, Slot, Topology};
use crate::archive::ObjectInfo;
use crate::device::{CACHE_DIRECTORY, DeviceError, Medium};
use crate::ids::{DeviceId, PolicyId};
use crate::locks::Mutex;
use files::{CacheFile, Contents};
use heat::Heat;

/// Bounds the memory for the list of cached segments to about 40 MiB.
const MAX_SEGMENTS: usize = 1 << 19;
const MAX_WAITING: usize = 4096;
/// The cache takes up to this many times the room that it leaves on a device.
const SHARE_OF_ROOM: i128 = 2;
const REMOVALS_AT_ONCE: usize = 64;

/// Tells how much room a device has outside its reserve.
pub type Spare<'a> = &'a dyn Fn(&Slot) -> i128;

pub struct TierCache {
    devices: Arc<Devices>,
    /// Whether the pool has a tier. Without one, reads skip the lock.
    is_on: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The devices of the tier.
    members: BTreeSet<DeviceId>,
    /// The policies whose objects are on the tier's devices anyway, and so are not cached.
    exempt: BTreeSet<PolicyId>,
    contents: BTreeMap<DeviceId, Contents>,
    heat: Heat,
    /// Hot segments that are still to be copied, in the order in which they lie on the disks.
    waiting: BTreeMap<Key, ObjectInfo>,
    /// Files that are no longer listed, and are still to be removed.
    doomed: Vec<(DeviceId, CacheFile)>,
}

/// A read from the cache that is on its way.
pub struct CacheRead {
    round: Round<Option<Vec<u8>>>,
    slot: Arc<Slot>,
    key: Key,
}

impl State {
    fn find(&mut self, key: Key) -> Option<(DeviceId, CacheFile)> {
        self.contents.iter_mut().find_map(|(device, contents)| Some((*device, contents.touch(key)?)))
    }

    fn forget(&mut self, key: Key) {
        self.waiting.remove(&key);
        let files =
            self.contents.iter_mut().filter_map(|(device, contents)| Some((*device, contents.remove(key)?)));
        self.doomed.extend(files);
    }

    /// Dooms a device's oldest files for as long as `is_too_much` says so of its contents.
    fn evict(&mut self, device: DeviceId, is_too_much: impl Fn(&Contents) -> bool) {
        let Some(contents) = self.contents.get_mut(&device) else { return };
        while is_too_much(contents)
            && let Some(file) = contents.remove_oldest()
        {
            self.doomed.push((device, file));
        }
    }
}

/// Reading.
impl TierCache {
    pub(super) fn new(devices: Arc<Devices>, topology: &Topology) -> Self {
        let cache = Self { devices, is_on: false.into(), state: Mutex::default() };
        cache.note_topology(topology);
        cache
    }

    pub(super) fn note_topology(&self, topology: &Topology) {
        let (tier, mut state) = (topology.tier_policy(), self.state.lock());
        state.members =
            tier.iter().flat_map(|tier| topology.devices_of(tier)).map(|device| device.id).collect();
        let exempt = topology.policies().filter(|policy| tier.is_none_or(|tier| policy.lies_within(tier)));
        state.exempt = exempt.map(|policy| policy.id).collect();
        self.is_on.store(tier.is_some(), Ordering::Relaxed);
    }

    fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    /// Counts a user's read of part of a segment.
    pub(super) fn note_read(&self, info: &ObjectInfo, segment: usize, within: &Range<usize>) {
        if !self.is_on() {
            return;
        }
        let (key, mut state) = ((info.id, segment), self.state.lock());
        let is_new = !state.exempt.contains(&info.policy) && state.find(key).is_none();
        if is_new
            && state.heat.note(key, info.segment_length(segment), within)
            && state.waiting.len() < MAX_WAITING
        {
            state.waiting.insert(key, *info);
        }
    }

    /// Asks for part of a segment, if the segment is cached on a device that answers.
    pub(super) fn start(&self, info: &ObjectInfo, segment: usize, within: Range<usize>) -> Option<CacheRead> {
        let key = (info.id, segment);
        let (device, file) = self.is_on().then(|| self.state.lock().find(key))??;
        let slot = self.devices.slot_of(device).filter(|slot| slot.answers_promptly())?.clone();
        let mut round = Round::new(&self.devices);
        (file.length == info.segment_length(segment)).then(|| {
            round.read(0, &slot, move |connection| match file.read(connection, within) {
                Err(DeviceError::NotFound) => Ok(None),
                read => read,
            });
            CacheRead { round, slot, key }
        })
    }

    /// `None` if the bytes have to come from the object after all.
    pub(super) fn finish(&self, CacheRead { mut round, slot, key }: CacheRead) -> Option<Vec<u8>> {
        let Some(((_, answer), _)) = round.next(self.devices.deadlines().hedge) else {
            slot.note_lag();
            return None;
        };
        answer.ok().flatten().or_else(|| {
            self.state.lock().forget(key);
            None
        })
    }

    /// Drops the copies of an object that has been freed, or may have been read wrongly.
    pub fn forget(&self, info: &ObjectInfo) {
        if self.is_on() {
            let mut state = self.state.lock();
            (0..info.segments()).for_each(|segment| state.forget((info.id, segment)));
        }
    }

    /// What the copies take on all devices together.
    pub fn bytes(&self) -> u64 {
        self.state.lock().contents.values().map(Contents::bytes).sum()
    }
}

/// Upkeep, which no reader waits for. A failure costs only a copy, so it takes no device out of service.
impl TierCache {
    fn usable_slot(&self, device: DeviceId) -> Option<&Arc<Slot>> {
        self.devices.online_slot_of(device).filter(|slot| slot.medium != Medium::Bucket)
    }

    /// Lists the copies on each device that has come since the last call.
    pub fn list_new_devices(&self) {
        let members = self.state.lock().members.clone();
        for device in members {
            let Some((slot, connection)) =
                self.usable_slot(device).and_then(|slot| Some((slot, slot.connection()?)))
            else {
                continue;
            };
            if self.state.lock().contents.get(&device).is_some_and(|known| known.serial == connection.serial)
            {
                continue;
            }
            let (mut round, mut contents) =
                (Round::new(&self.devices).unjudged(), Contents::new(connection.serial));
            round.read(0, slot, |connection| match connection.device.list(CACHE_DIRECTORY) {
                Err(DeviceError::NotFound) => Ok(Vec::new()),
                names => names,
            });
            let mut names = round.finish_one().unwrap_or_default();
            names.sort_unstable();
            names.iter().filter_map(|name| CacheFile::parse(name)).for_each(|file| contents.insert(file));
            self.state.lock().contents.insert(device, contents);
        }
    }

    /// Takes up to `count` of the hot segments that wait to be copied.
    pub(super) fn take_waiting(&self, count: usize) -> Vec<(ObjectInfo, usize)> {
        let waiting = &mut self.state.lock().waiting;
        std::iter::from_fn(|| waiting.pop_first())
            .take(count)
            .map(|((_, segment), info)| (info, segment))
            .collect()
    }

    /// How many bytes of copies each device may have, and how many it has.
    fn budgets(&self, spare: Spare) -> BTreeMap<DeviceId, (i128, u64)> {
        let state = self.state.lock();
        let held: Vec<_> = state
            .contents
            .iter()
            .map(|(device, own)| (*device, own.bytes(), state.members.contains(device)))
            .collect();
        drop(state);
        let budget = |(device, bytes, is_member): (DeviceId, u64, bool)| {
            let room = spare(self.usable_slot(device)?) + i128::from(bytes);
            Some((device, (if is_member { room * SHARE_OF_ROOM / (SHARE_OF_ROOM + 1) } else { 0 }, bytes)))
        };
        held.into_iter().filter_map(budget).collect()
    }

    /// Stores copies of segments, each on the device that has most room for one.
    pub(super) fn insert(&self, segments: Vec<(Key, Vec<u8>)>, spare: Spare) {
        let (mut budgets, mut round, mut files) =
            (self.budgets(spare), Round::new(&self.devices).unjudged(), Vec::new());
        for (key, bytes) in segments {
            let file = CacheFile { key, length: bytes.len() };
            let fitting = budgets.iter_mut().filter(|(_, (budget, _))| *budget >= file.stored_bytes().into());
            let Some((&device, (_, held))) =
                fitting.max_by_key(|(_, (budget, held))| *budget - i128::from(*held))
            else {
                continue;
            };
            *held += file.stored_bytes();
            let is_known = self.state.lock().find(key).is_some();
            if let Some(slot) = self.usable_slot(device).filter(|_| !is_known) {
                slot.note_written(file.stored_bytes() as usize);
                round.read(files.len(), slot, move |connection| file.write(connection, &bytes));
                files.push((device, file));
            }
        }
        for (tag, _) in round.finish().into_iter().filter(|(_, outcome)| outcome.is_ok()) {
            let (device, file) = files[tag];
            self.state.lock().contents.entry(device).and_modify(|contents| contents.insert(file));
        }
    }

    /// Removes the copies that have been forgotten, and the oldest ones where a device needs the room.
    pub fn shrink(&self, spare: Spare) {
        let budgets = self.budgets(spare);
        let (mut state, most) = (self.state.lock(), MAX_SEGMENTS / budgets.len().max(1));
        for (device, (budget, _)) in budgets {
            state.evict(device, |contents| i128::from(contents.bytes()) > budget || contents.len() > most);
        }
        let doomed = std::mem::take(&mut state.doomed);
        drop(state);
        for some in doomed.chunks(REMOVALS_AT_ONCE) {
            let mut round = Round::new(&self.devices).unjudged();
            for (tag, &(device, file)) in some.iter().enumerate() {
                self.usable_slot(device).inspect(|slot| {
                    round.read(tag, slot, move |connection| connection.device.remove_if_present(&file.path()))
                });
            }
            round.finish();
        }
        // The budgets follow the free space, which shows the removals only once it is asked for.
        for some in doomed.chunk_by(|a, b| a.0 == b.0) {
            let bytes = some.iter().map(|(_, file)| file.stored_bytes()).sum();
            self.usable_slot(some[0].0).inspect(|slot| slot.note_freed(bytes));
        }
    }

    /// Removes every copy.
    pub fn clear(&self) {
        self.shrink(&|_| i128::from(i64::MIN));
    }
}
