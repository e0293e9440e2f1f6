//! Takes and deletes snapshots.
//!
//! A snapshot is a row with a number, and an entry in its volume's directory `.snapshots`. Taking one copies
//! nothing. Its inodes have its slot in the high bits of their numbers.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::directory::{Directory, check_name};
use super::schema::{self, Counters, PackId, ROOT_VOLUME, Transition, Volume, VolumeId};
use super::{DirectoryEntry, InodeId, Kind, Transaction, volume};
use crate::clock::Timestamp;
use crate::fs::{FsError, VolumeError};
use crate::meta::View;

/// The name of the snapshots' directory, in a volume's top. It can be looked up, but is not listed.
pub const DIRECTORY_NAME: &[u8] = b".snapshots";
/// An unlisted directory in `.snapshots` that has the same snapshots, named by their times.
pub const BY_TIME_NAME: &[u8] = b".by-time";

const SLOT_SHIFT: u32 = 42;
/// Marks the second number of an inode in a snapshot. See `InodeId::alias`.
const ALIAS: u64 = 1 << 41;
/// Marks the directory of a volume's snapshots. The lower bits are the volume's number.
const OF_VOLUME: u64 = 1 << 40;
/// The highest slot with which inode numbers still fit a signed 64-bit number.
pub(super) const LAST_SLOT: u64 = (1 << (63 - SLOT_SHIFT)) - 1;

/// A snapshot's number. Numbers start at 1, and are never reused.
pub type SnapshotId = u64;

#[derive(Clone)]
pub struct Snapshot {
    /// Empty for a snapshot that only a transition uses, and that no directory lists.
    pub name: String,
    pub taken: Timestamp,
    /// Inodes from this number on were made after the snapshot.
    pub next_inode: u64,
    /// Packs from this number on were begun after the snapshot. `None` if it is older than the pool's volumes.
    pub next_pack: Option<PackId>,
    /// Set if the schedule took the snapshot, and will delete it.
    pub period: Option<Period>,
    pub volume: VolumeId,
    /// The snapshot cannot be deleted while it has any of these tags.
    pub holds: Vec<String>,
    /// The identity of the snapshot that this is a copy of.
    pub received: Option<u128>,
}

/// How many scheduled snapshots to keep. With zero, none is taken and none is deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
    pub yearly: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Period {
    Hour,
    Day,
    Week,
    Month,
    Year,
}

impl Period {
    pub const ALL: [Self; 5] = [Self::Hour, Self::Day, Self::Week, Self::Month, Self::Year];

    pub fn adjective(self) -> &'static str {
        match self {
            Self::Hour => "hourly",
            Self::Day => "daily",
            Self::Week => "weekly",
            Self::Month => "monthly",
            Self::Year => "yearly",
        }
    }
}

impl Schedule {
    pub fn kept(&mut self, period: Period) -> &mut u32 {
        match period {
            Period::Hour => &mut self.hourly,
            Period::Day => &mut self.daily,
            Period::Week => &mut self.weekly,
            Period::Month => &mut self.monthly,
            Period::Year => &mut self.yearly,
        }
    }
}

impl InodeId {
    /// No inode of the tree has so high a number.
    pub const LIMIT: Self = Self(OF_VOLUME);
    /// The directory of the pool's snapshots.
    pub const SNAPSHOTS: Self = Self(1 << SLOT_SHIFT);

    /// The directory of a volume's snapshots.
    pub fn snapshots_of(volume: VolumeId) -> Self {
        if volume == ROOT_VOLUME { Self::SNAPSHOTS } else { Self(Self::SNAPSHOTS.0 | OF_VOLUME | volume) }
    }

    /// The volume whose snapshots this directory lists, by name or by time.
    pub fn lists_snapshots_of(self) -> Option<VolumeId> {
        match self.without_alias().0.checked_sub(Self::SNAPSHOTS.0)? {
            0 => Some(ROOT_VOLUME),
            low => (OF_VOLUME..ALIAS).contains(&low).then(|| low - OF_VOLUME),
        }
    }

    pub fn is_by_time(self) -> bool {
        self.is_alias() && self.lists_snapshots_of().is_some()
    }

    pub fn is_read_only(self) -> bool {
        self >= Self::SNAPSHOTS
    }

    /// A second number for an inode in a snapshot. Files that are reached through it show no set-ID bits.
    pub fn alias(self) -> Self {
        Self(self.0 | ALIAS)
    }

    pub fn is_alias(self) -> bool {
        self.is_read_only() && self.0 & ALIAS != 0
    }

    pub(super) fn without_alias(self) -> Self {
        if self.is_alias() { Self(self.0 - ALIAS) } else { self }
    }

    /// The snapshot's slot, and the number that the inode had in the tree.
    pub fn in_a_snapshot(self) -> Option<(u64, Self)> {
        let is_in_one = self.is_read_only() && self.lists_snapshots_of().is_none();
        is_in_one.then_some((self.0 >> SLOT_SHIFT, Self(self.0 % ALIAS)))
    }

    /// The number that the inode has or had in the tree.
    pub fn own(self) -> Self {
        self.in_a_snapshot().map_or(self, |(_, own)| own)
    }

    pub fn within(self, snapshot: SnapshotId) -> Self {
        Self(slot_of(snapshot) << SLOT_SHIFT | self.0)
    }

    /// The number that this inode, read from the rows of `other`, has in `other`'s snapshot.
    pub fn beside(self, other: Self) -> Self {
        other.in_a_snapshot().map_or(self, |(_, own)| Self((other.0 - own.0) | self.0))
    }
}

impl Counters {
    pub fn deleted_snapshots(&self) -> u64 {
        self.next_snapshot.saturating_sub(self.snapshots + 1)
    }
}

impl Snapshot {
    pub fn new(volume: VolumeId, name: &str, taken: Timestamp) -> Self {
        let (name, holds) = (name.into(), Vec::new());
        Self { name, taken, next_inode: 0, next_pack: None, period: None, volume, holds, received: None }
    }

    /// Identifies the snapshot in every pool that has a copy. It must be computed alike in every release.
    pub fn identity(&self, id: SnapshotId) -> u128 {
        let numbers =
            [id, self.volume, self.next_inode, self.taken.seconds as u64, self.taken.nanoseconds.into()];
        let bytes = [numbers.map(u64::to_le_bytes).as_flattened(), self.name.as_bytes()].concat();
        self.received.unwrap_or_else(|| XxHash3_128::oneshot(&bytes))
    }

    pub fn check_unheld(&self) -> Result<(), VolumeError> {
        match self.holds.is_empty() {
            true => Ok(()),
            false => Err(VolumeError::Held { name: self.name.clone(), holds: self.holds.clone() }),
        }
    }
}

/// Slots are used again, as many volumes with schedules would run through them in a few years.
pub(super) fn slot_of(id: SnapshotId) -> u64 {
    id.saturating_sub(1) % LAST_SLOT + 1
}

pub fn in_slot(view: &dyn View, slot: u64) -> Result<Option<(SnapshotId, Snapshot)>, FsError> {
    let mut id = slot;
    // Each iteration reaches a later snapshot that exists, so even damaged counters cannot make the loop long.
    while let Some((found, snapshot)) = schema::snapshots().page(view, &id, 1)?.pop() {
        if slot_of(found) == slot {
            return Ok(Some((found, snapshot)));
        }
        id += (found - id).next_multiple_of(LAST_SLOT).max(LAST_SLOT);
    }
    Ok(None)
}

pub fn named(view: &dyn View, volume: VolumeId, name: &str) -> Result<(SnapshotId, Snapshot), FsError> {
    check_name(name.as_bytes()).map_err(|_| VolumeError::BadName(name.into()))?;
    let entry = schema::entries(directory_of(view, volume)?).get(view, name.as_bytes())?;
    let slot = entry.and_then(|entry| entry.inode.in_a_snapshot());
    let found = slot.map(|(slot, _)| in_slot(view, slot)).transpose()?.flatten();
    found.ok_or_else(|| VolumeError::UnknownSnapshot(name.into()).into())
}

/// The snapshots that a volume lists, the oldest first.
pub fn all_of(view: &dyn View, volume: VolumeId) -> Result<Vec<(SnapshotId, Snapshot)>, FsError> {
    let mut all = Vec::new();
    for (_, listed) in schema::listing(directory_of(view, volume)?).all(view)? {
        all.extend(listed.inode.in_a_snapshot().map(|(slot, _)| in_slot(view, slot)).transpose()?.flatten());
    }
    all.sort_by_key(|(id, _)| *id);
    Ok(all)
}

fn directory_of(view: &dyn View, volume: VolumeId) -> Result<InodeId, FsError> {
    if volume != ROOT_VOLUME {
        Volume::load(view, volume)?;
    }
    Ok(InodeId::snapshots_of(volume))
}

/// A time in the form of RFC 3339, in UTC.
pub fn time_text(seconds: i64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, 1 << 36) as u64);
    humantime::format_rfc3339_seconds(time).to_string()
}

/// The entries of a directory of snapshots by time, in the form that Samba and Windows have for it. Of
/// snapshots from the same second, the last is listed.
pub fn by_time(view: &dyn View, directory: InodeId) -> Result<Vec<DirectoryEntry>, FsError> {
    let volume = directory.lists_snapshots_of().ok_or(FsError::NotDirectory)?;
    let entry = |(id, snapshot): (SnapshotId, Snapshot)| {
        let time = time_text(snapshot.taken.seconds).replace(['-', ':'], ".").replace('T', "-");
        let name = format!("@GMT-{}", time.trim_end_matches('Z')).into_bytes();
        let top = InodeId(volume).within(id).alias();
        (name.clone(), DirectoryEntry { position: id, name, id: top, kind: Kind::Directory })
    };
    let mut entries =
        Vec::from_iter(BTreeMap::from_iter(all_of(view, volume)?.into_iter().map(entry)).into_values());
    entries.sort_by_key(|entry| entry.position);
    Ok(entries)
}

/// Takes a snapshot that no directory lists yet.
pub fn take_unlisted(transaction: &mut Transaction, snapshot: Snapshot) -> Result<SnapshotId, FsError> {
    directory_of(transaction, snapshot.volume)?;
    volume::check_at_rest(transaction, snapshot.volume)?;
    let (id, counters) = (transaction.add_snapshot()?, Counters::load(transaction)?);
    let mut snapshot = Snapshot { next_inode: counters.next_inode, ..snapshot };
    if transaction.has_volumes()? {
        snapshot.next_pack = Some(counters.next_pack);
        schema::snapshots_of(snapshot.volume).put(transaction, &id, &snapshot.next_inode);
    }
    schema::snapshots().put(transaction, &id, &snapshot);
    if snapshot.volume == ROOT_VOLUME {
        volume::note_pool_snapshot(transaction, id)?;
    }
    Ok(id)
}

/// Gives an unlisted snapshot its name.
pub fn list(
    transaction: &mut Transaction,
    id: SnapshotId,
    name: &str,
    now: Timestamp,
) -> Result<(), FsError> {
    check_name(name.as_bytes()).map_err(|_| VolumeError::BadName(name.into()))?;
    let snapshot = schema::snapshots().get(transaction, &id)?.ok_or(FsError::Stale)?;
    let top = (InodeId(snapshot.volume).within(id), Kind::Directory);
    let directory = Directory::load(transaction, InodeId::snapshots_of(snapshot.volume))?;
    directory.add(transaction, name.as_bytes(), top, now).map_err(|error| match error {
        FsError::Exists => VolumeError::SnapshotExists(name.into()).into(),
        other => other,
    })?;
    schema::snapshots().put(transaction, &id, &Snapshot { name: name.into(), ..snapshot });
    Ok(())
}

pub fn take(
    transaction: &mut Transaction,
    snapshot: Snapshot,
    now: Timestamp,
) -> Result<SnapshotId, FsError> {
    let name = snapshot.name.clone();
    let id = take_unlisted(transaction, snapshot)?;
    list(transaction, id, &name, now).map(|()| id)
}

/// Deletes a snapshot, and leaves its versions to the next sweep.
pub fn delete(transaction: &mut Transaction, id: SnapshotId, now: Timestamp) -> Result<(), FsError> {
    let snapshot = schema::snapshots().get(transaction, &id)?.ok_or(FsError::Stale)?;
    snapshot.check_unheld()?;
    if let Some(Transition::Rewriting { shown, .. }) =
        schema::transitions().get(transaction, &snapshot.volume)?
        && shown == id
    {
        return Err(FsError::Busy);
    }
    if !snapshot.name.is_empty() {
        let directory = Directory::load(transaction, InodeId::snapshots_of(snapshot.volume))?;
        directory.set_entry(transaction, snapshot.name.as_bytes(), None, now)?;
    }
    if transaction.has_volumes()? {
        schema::snapshots_of(snapshot.volume).delete(transaction, &id);
    }
    transaction.remove_snapshot(id)
}
