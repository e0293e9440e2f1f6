//! How much data and metadata the devices can still take.
//!
//! Each device keeps back a reserve, and its share of one more copy of the checkpoints. Data stops above
//! both. Other work may go into the reserve as far as its `Floor`. Most of what is kept back is also allocated.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::placement::takers_for;
use super::{Devices, Policy, Round, Slot, SpaceModel, Spread, Topology};
use crate::archive::Layout;
use crate::device::Space;
use crate::ids::DeviceId;
use crate::ring::{DomainCaps, RingDevice};

/// The most that a device keeps back for the journal, checkpoints and compaction.
const MAX_RESERVE: u64 = 512 << 20;
const MIN_RESERVE: u64 = 1 << 20;
/// The inodes that a device keeps back for the journal, checkpoints and compaction.
const RESERVED_FILES: u64 = 32;
/// The room that a changed byte needs: once in the next checkpoint, twice in its stretch, once in the
/// rewrite.
const CHECKPOINTED_COPIES: f64 = 4.0;

/// How many eighths of the reserve some work must leave.
#[derive(Clone, Copy)]
pub enum Floor {
    /// Changes that free nothing stop here.
    Changes = 6,
    /// Deletions have the checkpoints rewritten before they pass this.
    Deletions = 4,
    /// A rewrite is not begun if it might pass this.
    Rewrite = 1,
}

/// Space in bytes of data, after parity and the reserve.
#[derive(Clone, Copy, Debug, Default)]
pub struct UsableSpace {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// Accounts for space by one topology, from what the devices last reported. It is made anew for each question.
pub struct Capacity<'a> {
    devices: &'a Arc<Devices>,
    topology: Arc<Topology>,
    /// How large a rewrite of the checkpoints would be.
    rewrite_bytes: u64,
}

/// One device's share of its volume.
struct Room {
    total_bytes: u64,
    free_bytes: u64,
    /// The part of the free bytes that is allocated in its reserve.
    held_bytes: u64,
    reserve_bytes: u64,
    /// What a byte of the checkpoints takes on this device.
    checkpoint_cost: f64,
    /// What a rewrite of the checkpoints takes on this device.
    rewrite_bytes: u64,
}

/// A policy's models of some devices: if they were empty, and as they are.
#[derive(Clone, Serialize, Deserialize)]
pub struct Models {
    pub total: SpaceModel,
    pub free: SpaceModel,
}

impl Models {
    /// For devices that no pool has opened. Each comes with the bytes that archives take on it, which count as
    /// free.
    pub fn of_spaces(spread: Spread, devices: &[(&RingDevice, Space, u64)]) -> Self {
        let room = |&(device, space, held_bytes): &(_, Space, u64)| {
            let room = Room::of(space, 0, devices.iter().map(|(_, space, _)| *space));
            (device, Room { free_bytes: room.free_bytes + held_bytes, ..room })
        };
        Self::of(spread, &devices.iter().map(room).collect::<Vec<_>>())
    }

    fn of(spread: Spread, rooms: &[(&RingDevice, Room)]) -> Self {
        let model = |bytes: fn(&Room) -> i128| {
            SpaceModel::new(spread, rooms.iter().map(|(device, room)| (*device, bytes(room))))
        };
        Self {
            total: model(|room| room.total_bytes.saturating_sub(room.reserve_bytes).into()),
            free: model(Room::spare_bytes),
        }
    }

    pub fn usable_space(&self) -> UsableSpace {
        UsableSpace { total_bytes: self.total.usable_bytes(), free_bytes: self.free.usable_bytes() }
    }
}

/// How `policy` spreads its objects while only these of its devices are there. With too few for any object,
/// nothing fits under it.
pub fn spread_among(topology: &Topology, policy: &Policy, present: &[&RingDevice]) -> Spread {
    let (spread, narrowest) = (topology.spread_of(policy), policy.narrowest());
    match (spread.elastic, narrowest.fitted_to(present.len())) {
        (_, None) => Spread { elastic: Some(DomainCaps::default()), ..spread },
        (Some(caps), _) if caps.widest(present.iter().copied()) >= narrowest.scheme.width() => spread,
        // With whole domains away, the objects that can be written outlast only devices.
        (Some(_), _) if present.len() >= narrowest.scheme.width() => {
            Spread { elastic: Some(DomainCaps::default()), ..spread }
        }
        (_, Some(Layout { scheme, .. })) => Spread { scheme, elastic: None },
    }
}

impl<'a> Capacity<'a> {
    pub fn new(devices: &'a Arc<Devices>, topology: Arc<Topology>, rewrite_bytes: u64) -> Self {
        Self { devices, topology, rewrite_bytes }
    }

    pub fn models(&self, policy: &Policy) -> Models {
        let rooms = self.rooms_by_device(policy);
        Models::of(self.spread_over(policy, &rooms), &rooms)
    }

    /// The room for the next put, with what puts and compaction under way will do to it.
    pub fn pledged_model(&self, policy: &Policy) -> SpaceModel {
        let mut model = self.models(policy).free;
        for (device, slot) in self.devices.online() {
            model.add_room(device, slot.pledged_bytes.load(Ordering::Relaxed).into());
        }
        model
    }

    fn spread_over(&self, policy: &Policy, rooms: &[(&RingDevice, Room)]) -> Spread {
        spread_among(&self.topology, policy, &Vec::from_iter(rooms.iter().map(|(device, _)| *device)))
    }

    /// The smallest reserve among the devices of `policy`, or with `None` among all. Journals and objects are
    /// sized to it.
    pub fn smallest_reserve(&self, policy: Option<&Policy>) -> u64 {
        let own =
            self.devices.online().filter(|(device, _)| policy.is_none_or(|policy| policy.allows(*device)));
        own.map(|(_, slot)| self.room(slot).reserve_bytes).min().unwrap_or(MAX_RESERVE)
    }

    /// Whether enough devices have half their reserve left, which compaction may borrow.
    pub fn has_room_to_compact(&self, policy: &Policy) -> bool {
        let takers = takers_for(self.devices, &self.topology, policy).len();
        self.roomy_takers(policy) >= policy.layout.scheme.width().min(takers)
    }

    /// How many devices can be given archives of `policy`, and have half their reserve left.
    pub fn roomy_takers(&self, policy: &Policy) -> usize {
        takers_for(self.devices, &self.topology, policy)
            .iter()
            .filter(|(_, slot)| self.has_half_its_reserve(slot))
            .count()
    }

    fn has_half_its_reserve(&self, slot: &Slot) -> bool {
        let room = self.room(slot);
        room.free_bytes > room.reserve_bytes / 2
    }

    /// How much data compaction may copy before it frees any. With under half of the reserve left, it may
    /// still empty packs that have little in them.
    pub fn compaction_room(&self, policy: &Policy) -> u64 {
        if self.has_room_to_compact(policy) {
            return u64::MAX;
        }
        let rooms = self.rooms_by_device(policy);
        let bytes = |room: &Room| i128::from(room.free_bytes.saturating_sub(room.reserve_bytes / 4));
        let left = rooms.iter().map(|(device, room)| (*device, bytes(room)));
        SpaceModel::new(self.spread_over(policy, &rooms), left).usable_bytes()
    }

    /// How many bytes of changes the metadata can take, with room left to rewrite it above `floor`.
    /// `None` if not even the rewrite fits.
    pub fn metadata_room(&self, floor: Floor) -> Option<u64> {
        let topology = &*self.topology;
        let (policy, rewrite_bytes) = (topology.metadata_policy(), self.rewrite_bytes);
        let rooms = self.rooms_by_device(policy);
        let on_the_roomiest = |count: usize, cost: &dyn Fn(&Room) -> f64| {
            let mut bytes: Vec<_> =
                rooms.iter().map(|(_, room)| room.metadata_room(floor, cost(room), rewrite_bytes)).collect();
            bytes.sort_unstable();
            bytes.into_iter().nth_back(count.checked_sub(1)?)?
        };
        let width = policy.layout.scheme.width();
        // A few full devices do not stop the rest, which then get narrower checkpoints and so more of each.
        let fewest = topology.majority().min(width).max(policy.layout.tolerance() + 1);
        on_the_roomiest(width.min(rooms.len()), &|room| room.checkpoint_cost)
            .max(on_the_roomiest(fewest, &|_| raw_checkpoint_cost(topology) / 2.0))
    }

    /// Has each device allocate what it keeps back. The caller need not wait for the round.
    pub fn allocate_reserves(&self) -> Round<()> {
        let mut round = Round::new(self.devices);
        for (device, slot) in self.devices.online() {
            let Some(reserve) = slot.connection().and_then(|connection| connection.device.reserve()) else {
                continue;
            };
            let wanted = self.room(slot).allocated_bytes();
            if reserve.wanted_bytes.abs_diff(wanted) > wanted / 16 {
                // Sent as a read, since a device that cannot allocate is still of use.
                round.read(device.0.into(), slot, move |connection| {
                    connection.device.keep_reserve(wanted).or_else(|error| {
                        log::debug!("device {device}: cannot allocate its reserve: {error}");
                        Ok(())
                    })
                });
            }
        }
        round
    }

    /// A device's share of its volume: all bytes, and those that the volume's own `df` shows as free.
    pub fn raw_space(&self, slot: &Slot) -> (u64, u64) {
        let room = self.room(slot);
        (room.total_bytes, room.free_bytes.saturating_sub(room.held_bytes))
    }

    /// Free bytes that data may take; negative once what is kept back is in use.
    pub fn spare_bytes(&self, slot: &Slot) -> i128 {
        self.room(slot).spare_bytes()
    }

    fn rooms_by_device(&self, policy: &Policy) -> Vec<(&RingDevice, Room)> {
        let own = self.topology.staying().filter(|device| policy.allows(device.id));
        own.filter_map(|device| Some((device, self.room(self.devices.online_slot_of(device.id)?)))).collect()
    }

    fn room(&self, slot: &Slot) -> Room {
        let held_bytes = slot
            .connection()
            .and_then(|connection| connection.device.reserve())
            .unwrap_or_default()
            .held_bytes;
        let spaces = self.devices.slots().filter(|other| other.is_online()).map(|other| other.space());
        let checkpoint_cost = slot.device().map_or(0.0, |device| checkpoint_cost(&self.topology, device));
        let rewrite_bytes = (self.rewrite_bytes as f64 * checkpoint_cost) as u64;
        Room { checkpoint_cost, rewrite_bytes, ..Room::of(slot.space(), held_bytes, spaces) }
    }
}

impl Room {
    /// `held_bytes` of the free space are allocated to this device, and so not shared with others on its volume.
    fn of(space: Space, held_bytes: u64, all: impl Iterator<Item = Space>) -> Self {
        let sharers = all.filter(|other| other.volume == space.volume).count().max(1) as u64;
        let (total_bytes, held_bytes) = (space.total_bytes / sharers, held_bytes.min(space.free_bytes));
        let reserve_bytes = (total_bytes / 64).clamp(MIN_RESERVE.min(total_bytes / 8), MAX_RESERVE);
        let free_bytes = held_bytes + (space.free_bytes - held_bytes) / sharers;
        // A device that is into its reserved inodes counts as equally far into its reserved bytes.
        let free_bytes = match space.free_files.map(|files| files / sharers) {
            Some(files) if files < RESERVED_FILES => free_bytes.min(reserve_bytes * files / RESERVED_FILES),
            _ => free_bytes,
        };
        Self { total_bytes, free_bytes, held_bytes, reserve_bytes, checkpoint_cost: 0.0, rewrite_bytes: 0 }
    }

    /// The reserve and a rewrite, with a quarter of one more so that a full pool need not rewrite for every
    /// few changes.
    fn kept_from_data(&self) -> u64 {
        self.reserve_bytes + self.rewrite_bytes + self.rewrite_bytes / 4
    }

    fn spare_bytes(&self) -> i128 {
        i128::from(self.free_bytes) - i128::from(self.kept_from_data())
    }

    /// How much the device allocates: a little less than `kept_from_data`, so that a full pool's small writes
    /// need not draw on the allocation.
    fn allocated_bytes(&self) -> u64 {
        self.kept_from_data() - (self.reserve_bytes + self.rewrite_bytes) / 8
    }

    fn metadata_room(&self, floor: Floor, cost: f64, rewrite_bytes: u64) -> Option<u64> {
        let kept_bytes = self.reserve_bytes * floor as u64 / 8 + (rewrite_bytes as f64 * cost) as u64;
        // The journal has each change once more.
        Some((self.free_bytes.checked_sub(kept_bytes)? as f64 / (CHECKPOINTED_COPIES * cost + 1.0)) as u64)
    }
}

/// What a byte of the checkpoints takes on all devices together.
fn raw_checkpoint_cost(topology: &Topology) -> f64 {
    const SAMPLE_BYTES: u64 = 1 << 20;
    topology.checkpoint_raw_bytes(SAMPLE_BYTES) as f64 / SAMPLE_BYTES as f64
}

/// What a byte of the checkpoints takes on `device`. Its share follows its weight, but is at least an even
/// one, since small devices cannot always be left out.
fn checkpoint_cost(topology: &Topology, device: DeviceId) -> f64 {
    let (mut count, mut all_weight, mut own_weight) = (0.0, 0.0, 0.0);
    if !topology.metadata_policy().allows(device) {
        return 0.0;
    }
    for member in topology.devices_of(topology.metadata_policy()) {
        (count, all_weight) = (count + 1.0, all_weight + member.weight as f64);
        own_weight += if member.id == device { member.weight as f64 } else { 0.0 };
    }
    let largest_share = 1.0 / topology.metadata_policy().layout.scheme.width() as f64;
    raw_checkpoint_cost(topology)
        * (own_weight / all_weight).min(largest_share).max(1.0 / f64::max(count, 1.0))
}
