//! The write buffer's list of packs, and which of them take more bytes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::fs::data::pack::Pack;
use crate::fs::namespace::InodeId;
use crate::fs::namespace::schema::PackId;
use crate::ids::PolicyId;
use crate::object::Devices;

const MAX_OPEN_PACKS: usize = 6;

/// Whose bytes share an open pack.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    Small,
    Stream(u32),
    Compaction,
    /// Small files that are being moved, and may stay on the tier.
    Resident,
}

impl Lane {
    /// Whether its bytes are copies of stored ones.
    pub fn is_for_copies(self) -> bool {
        matches!(self, Self::Compaction | Self::Resident)
    }
}

/// How the devices stood at some time.
#[derive(Clone, Copy)]
pub struct Circumstances {
    pub time: Duration,
    pub arrivals: u64,
    pub online: usize,
}

impl Circumstances {
    pub fn of(devices: &Devices) -> Self {
        Self {
            time: devices.clock().elapsed(),
            arrivals: devices.arrivals(),
            online: devices.online().count(),
        }
    }
}

#[derive(Clone)]
pub struct Open {
    pub lane: Lane,
    pub pack: Arc<Pack>,
    /// The file that was written last.
    pub file: Option<InodeId>,
    pub last_append: Duration,
    /// How the devices stood before the sync that first gave the pack a prefix.
    pub grown_with: Option<Circumstances>,
}

#[derive(Default)]
pub struct Packs {
    pub all: BTreeMap<PackId, Arc<Pack>>,
    /// The packs that take more bytes, least recently used first. The others are closed.
    pub open: Vec<Open>,
}

impl Packs {
    /// The open pack that takes a lane's bytes. With `MAX_OPEN_PACKS` open, a new lane shares the least recently
    /// used pack rather than end it early.
    pub fn open_for(&self, lane: Lane, backing: PolicyId) -> Option<Arc<Pack>> {
        let mut open = self.open.iter().filter(|open| open.pack.backing == backing);
        let own = open.clone().find(|open| open.lane == lane);
        let may_share = |open: &&Open| match lane {
            Lane::Resident => false,
            Lane::Compaction => !open.pack.is_bound_for_tier(),
            Lane::Small | Lane::Stream(_) => open.lane != Lane::Resident,
        };
        own.or_else(|| open.find(may_share).filter(|_| self.open.len() >= MAX_OPEN_PACKS))
            .map(|open| open.pack.clone())
    }

    pub fn bytes_bound_for_tier(&self) -> usize {
        self.all.values().filter(|pack| pack.is_bound_for_tier()).map(|pack| pack.length()).sum()
    }

    /// Lists a pack and leaves it open or closed in one step, as a pack that is listed but not open may be stored
    /// at once.
    pub fn note_append(&mut self, appended: Open, has_room: bool) {
        let id = appended.pack.id;
        self.all.entry(id).or_insert_with(|| appended.pack.clone());
        let grown_with =
            self.open.extract_if(.., |open| open.pack.id == id).next().and_then(|open| open.grown_with);
        self.open.extend(has_room.then_some(Open { grown_with, ..appended }));
    }

    /// Oldest first.
    pub fn closed(&self) -> impl Iterator<Item = &Arc<Pack>> {
        self.all.values().filter(|pack| self.open.iter().all(|open| open.pack.id != pack.id))
    }
}
