//! How much data the devices can still take.

use super::{Bay, ObjectStore, Policy};
use crate::archive::{BLOCK_BYTES, FRAMED_BLOCK_BYTES, Layout};
use crate::codec::Scheme;
use crate::device::Space;
use crate::ids::DeviceId;

/// The most that a device keeps back for the journal, checkpoints and compaction.
const LARGEST_RESERVE: u64 = 512 << 20;
const SMALLEST_RESERVE: u64 = 1 << 20;
/// Files that a device keeps back for the same.
const RESERVED_FILES: u64 = 32;

/// In bytes of data, after parity and the reserve.
#[derive(Clone, Copy, Debug, Default)]
pub struct UsableSpace {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// One device's share of its volume.
struct Room {
    total_bytes: u64,
    free_bytes: u64,
    reserve_bytes: u64,
}

impl UsableSpace {
    /// That of a new pool with one device on each of these disks.
    pub fn of_empty_disks(scheme: Scheme, disk_bytes: &[u64]) -> Self {
        let room = |&bytes| {
            Room::of(Space { total_bytes: bytes, free_bytes: bytes, ..Space::default() }, std::iter::empty())
        };
        Self::of(scheme, &disk_bytes.iter().map(room).collect::<Vec<_>>())
    }

    fn of(scheme: Scheme, rooms: &[Room]) -> Self {
        let usable = |bytes: fn(&Room) -> u64| {
            usable_bytes(
                scheme,
                rooms.iter().map(|room| bytes(room).saturating_sub(room.reserve_bytes)).collect(),
            )
        };
        Self { total_bytes: usable(|room| room.total_bytes), free_bytes: usable(|room| room.free_bytes) }
    }
}

impl ObjectStore {
    pub fn usable_space(&self, policy: &Policy) -> UsableSpace {
        let rooms = self.rooms_for(policy);
        let Some(Layout { scheme, .. }) = policy.layout.fitted_to(rooms.len()) else {
            return UsableSpace::default();
        };
        UsableSpace::of(scheme, &rooms)
    }

    /// The smallest reserve among the devices, to which journals and objects are sized.
    pub fn smallest_reserve(&self) -> u64 {
        self.devices.online().map(|(_, bay)| self.room(bay).reserve_bytes).min().unwrap_or(LARGEST_RESERVE)
    }

    /// Whether enough devices have half their reserve left, which compaction may borrow.
    pub fn has_room_to_compact(&self, policy: &Policy) -> bool {
        let rooms = self.rooms_for(policy);
        let roomy = rooms.iter().filter(|room| room.free_bytes > room.reserve_bytes / 2).count();
        roomy >= policy.layout.scheme.width().min(rooms.len())
    }

    /// A device's share of its volume: all bytes, and the free ones.
    pub fn raw_space(&self, bay: &Bay) -> (u64, u64) {
        let room = self.room(bay);
        (room.total_bytes, room.free_bytes)
    }

    /// Free bytes beyond the reserve; negative once the reserve is in use.
    pub fn spare_bytes(&self, bay: &Bay) -> i128 {
        let room = self.room(bay);
        i128::from(room.free_bytes) - i128::from(room.reserve_bytes)
    }

    fn rooms_for(&self, policy: &Policy) -> Vec<Room> {
        self.takers_for(policy).iter().map(|(_, bay)| self.room(bay)).collect()
    }

    fn room(&self, bay: &Bay) -> Room {
        Room::of(
            bay.space(),
            self.devices.bays().filter(|other| other.is_online()).map(|other| other.space()),
        )
    }

    /// How much data a policy could hold on its devices among these, given each one's space and the
    /// archives that it has.
    pub fn capacity_of(policy: &Policy, devices: &[(DeviceId, Space, u64)]) -> u64 {
        let own = devices.iter().filter(|(device, ..)| policy.allows(*device));
        let rooms = own.map(|&(_, space, held_bytes)| {
            let room = Room::of(space, devices.iter().map(|(_, space, _)| *space));
            (room.free_bytes + held_bytes).saturating_sub(room.reserve_bytes)
        });
        let rooms: Vec<u64> = rooms.collect();
        policy.layout.fitted_to(rooms.len()).map_or(0, |layout| usable_bytes(layout.scheme, rooms))
    }
}

impl Room {
    fn of(space: Space, all: impl Iterator<Item = Space>) -> Self {
        let sharers = all.filter(|other| other.volume == space.volume).count().max(1) as u64;
        let total_bytes = space.total_bytes / sharers;
        let reserve_bytes = (total_bytes / 64).clamp(SMALLEST_RESERVE.min(total_bytes / 8), LARGEST_RESERVE);
        let short_of_files = space.free_files.is_some_and(|files| files / sharers < RESERVED_FILES);
        Self {
            total_bytes,
            reserve_bytes,
            free_bytes: if short_of_files { 0 } else { space.free_bytes / sharers },
        }
    }
}

/// The most data that fits when no device takes two fragments of one object.
fn usable_bytes(scheme: Scheme, mut rooms: Vec<u64>) -> u64 {
    rooms.sort_unstable();
    let width = scheme.width().min(rooms.len());
    // Leaving out the largest devices, the others must hold the remaining fragments.
    let column = (0..width).map(|left_out| {
        let bytes: u128 = rooms[..rooms.len() - left_out].iter().map(|&bytes| u128::from(bytes)).sum();
        bytes / (width - left_out) as u128
    });
    let framed = column.min().unwrap_or(0) * scheme.data() as u128;
    u64::try_from(framed * BLOCK_BYTES as u128 / FRAMED_BLOCK_BYTES as u128).unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_large_device_adds_no_more_than_the_others_can_match() {
        let in_blocks = |rooms: &[u64]| {
            let rooms = rooms.iter().map(|blocks| blocks * FRAMED_BLOCK_BYTES as u64).collect();
            usable_bytes(Scheme::new(4, 2).unwrap(), rooms) / BLOCK_BYTES as u64
        };
        assert_eq!(in_blocks(&[10; 6]), 40);
        assert_eq!(in_blocks(&[10, 10, 10, 10, 10, 900]), 40);
        assert_eq!(in_blocks(&[10, 10, 10, 10, 10, 0]), 0);
        assert_eq!(in_blocks(&[10, 10, 10, 10, 10, 10, 900]), 48);
        assert_eq!(in_blocks(&[4, 8, 8, 16, 16, 16, 32, 32]), 68);
    }
}
