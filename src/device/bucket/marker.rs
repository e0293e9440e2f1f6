//! The markers in `holders/`: empty keys whose names describe their writer, and whose times are the service's.
//!
//! A name is `HOLDER-LEASE`, each of 16 hex digits, as the first release has it. `LEASE` is a kind, a host and a
//! serial; in that release's markers it is random.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use super::service::Listed;
use super::store::Store;
use crate::device::lease::{Relation, Terms};
use crate::device::node::Scope;
use crate::device::{DeviceError, Holder};
use crate::locks::Mutex;

pub const DIRECTORY: &str = "holders";
/// Mounts that share a database pass for one holder.
const SHARED: u64 = 0;
const LASTING: u64 = 0x1a57;
const SERIAL_BITS: u32 = 24;
const KIND_SHIFT: u32 = 2 * SERIAL_BITS;
const FIELD_MASK: u64 = (1 << SERIAL_BITS) - 1;
/// More than the attempts to connect in the time for which a marker is heeded.
const MAX_TRAIL: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Heeded for half a minute. A writer's first marker is brief, so a writer that is refused keeps nobody out
    /// for long.
    Brief,
    /// Heeded until its next renewal by an idle writer is well overdue.
    Lasting,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Name {
    holder: u64,
    lease: u64,
}

#[derive(Clone, Copy)]
pub struct Marker {
    pub name: Name,
    pub written: SystemTime,
}

/// The names that this process has lately used on one bucket, over all its connections. Nothing in a name tells
/// one sharer from another.
#[derive(Default)]
pub struct Trail(Mutex<VecDeque<Name>>);

impl Trail {
    pub fn note(&self, name: Name) {
        let mut names = self.0.lock();
        names.retain(|other| *other != name);
        names.push_front(name);
        names.truncate(MAX_TRAIL);
    }

    pub fn has(&self, name: Name) -> bool {
        self.0.lock().contains(&name)
    }
}

fn id_of(holder: &Holder) -> u64 {
    if holder.scope == Scope::Shared { SHARED } else { holder.id }
}

impl Name {
    pub fn new(holder: &Holder, kind: Kind, serial: u64) -> Self {
        let kind = if kind == Kind::Lasting { LASTING } else { 0 };
        let lease = kind << KIND_SHIFT | (holder.host & FIELD_MASK) << SERIAL_BITS | serial & FIELD_MASK;
        Self { holder: id_of(holder), lease }
    }

    pub fn path(self) -> String {
        format!("{DIRECTORY}/{:016x}-{:016x}", self.holder, self.lease)
    }

    pub fn kind(self) -> Kind {
        if self.lease >> KIND_SHIFT == LASTING { Kind::Lasting } else { Kind::Brief }
    }

    /// How often an idle writer replaces this marker. Each mount of a shared pool pays for its own.
    pub fn renewal_interval(self) -> Duration {
        match self.kind() {
            Kind::Brief => Terms::USUAL.renewal_interval,
            Kind::Lasting if self.holder == SHARED => Duration::from_secs(3600),
            Kind::Lasting => Duration::from_secs(600),
        }
    }

    pub fn relation_to(self, holder: &Holder) -> Relation {
        match holder.scope {
            _ if self.holder != id_of(holder) => Relation::Rival,
            Scope::Shared => Relation::Sharer,
            _ => Relation::Predecessor,
        }
    }
}

impl Marker {
    /// A key that is not a marker is someone else's, and is left alone.
    pub fn of(key: &Listed) -> Option<Self> {
        let is_id =
            |part: &&str| part.len() == 16 && part.bytes().all(|digit| b"0123456789abcdef".contains(&digit));
        let id = |part| u64::from_str_radix(Some(part).filter(is_id)?, 16).ok();
        let (holder, lease) = key.name.split_once('-').filter(|_| key.bytes == 0)?;
        Some(Self { name: Name { holder: id(holder)?, lease: id(lease)? }, written: key.modified })
    }

    pub fn all_in(store: &Store) -> Result<Vec<Self>, DeviceError> {
        Ok(store.all_below(DIRECTORY)?.iter().filter_map(Self::of).collect())
    }

    pub fn age(&self, now: SystemTime) -> Duration {
        now.duration_since(self.written).unwrap_or_default()
    }

    /// Whether the marker's writer may still trust it. Any other marker can safely be removed.
    pub fn may_be_trusted(&self, now: SystemTime) -> bool {
        self.age(now) < Terms::USUAL.heeded_for
    }

    /// Whether `holder` takes the marker's writer to be alive. A rival on its own host is from before a reboot.
    pub fn is_heeded_by(&self, holder: &Holder, now: SystemTime) -> bool {
        let is_of_this_host = self.name.lease >> SERIAL_BITS & FIELD_MASK == holder.host & FIELD_MASK;
        let may_be_idle =
            self.name.kind() == Kind::Lasting && self.age(now) < self.name.renewal_interval() * 3 / 2;
        match self.name.relation_to(holder) {
            Relation::Predecessor => false,
            Relation::Rival if is_of_this_host || holder.takes_over() => self.may_be_trusted(now),
            Relation::Rival | Relation::Sharer => self.may_be_trusted(now) || may_be_idle,
        }
    }
}

/// Fails if `holder` must give way to one of `markers`.
pub fn check_vacant(markers: &[Marker], holder: &Holder, now: SystemTime) -> Result<(), DeviceError> {
    let is_in_the_way = |marker: &Marker| {
        marker.name.relation_to(holder) == Relation::Rival && marker.is_heeded_by(holder, now)
    };
    if markers.iter().any(is_in_the_way) { Err(DeviceError::InUse) } else { Ok(()) }
}
