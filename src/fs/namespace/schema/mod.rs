//! Every table of the metadata. All the rows of one inode sort together.
//!
//! A new table also needs its rules in `check`, to which its rows are otherwise damage.

mod reservation_rows;
mod rows;
mod shared_rows;
mod volume_rows;

use std::ops::{ControlFlow, Range};

use serde_bytes::ByteBuf;

use super::snapshot::{Schedule, Snapshot, SnapshotId};
use super::table::{KeyPart, ROW, Row, Span, Table, decode};
use super::{Inode, InodeId, Kind};
use crate::archive::ObjectInfo;
use crate::cipher::Salt;
use crate::format::FormatError;
pub use crate::format::shards::{Balance, OpenPack, Shard};
pub use crate::format::volumes::{Account, Era, Freeze, Receipt, Tally, Transition, Volume, VolumeId, Work};
use crate::fs::FsError;
use crate::ids::{ObjectId, PolicyId};
use crate::meta::{Changes, Direction, View};
pub use reservation_rows::{Reservation, ReservedTotals};
pub use shared_rows::Staged;

const EXTENTS: u8 = 5;

/// The volume of all that is in no other. Its snapshots are those of the whole pool.
pub const ROOT_VOLUME: VolumeId = InodeId::ROOT.0;

/// A pack's number, which is never reused.
pub type PackId = u64;

pub struct Counters {
    pub next_inode: u64,
    pub next_pack: PackId,
    pub inodes: u64,
    pub next_snapshot: SnapshotId,
    pub snapshots: u64,
    /// The number of snapshots that had been deleted when the last whole sweep of the versions began.
    pub swept_snapshots: u64,
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub inode: InodeId,
    /// The entry's place in a listing, which it keeps for as long as the name exists.
    pub position: u64,
}

pub struct Listed {
    pub name: ByteBuf,
    pub inode: InodeId,
    pub kind: Kind,
}

/// Where bytes were first written. Extents name bytes by their origin even after the bytes have moved.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Origin {
    pub pack: PackId,
    pub offset: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Extent {
    pub length: u64,
    pub origin: Origin,
}

#[derive(Clone)]
pub struct Slice {
    pub length: u64,
    /// How many extents cover each of its bytes.
    pub references: u64,
    pub pack: PackId,
    pub offset: u64,
    /// How many of the references are from each volume's versions, sorted by volume.
    pub version_references: Vec<(VolumeId, u64)>,
}

#[derive(Clone, Copy)]
pub struct Usage {
    pub policy: PolicyId,
    /// The bytes that slices use.
    pub live_bytes: u64,
}

/// A pack's row in the catalog.
#[derive(Clone, Copy, PartialEq)]
pub struct StoredPack {
    pub object: ObjectInfo,
    /// The length of the pack's plain bytes.
    pub length: u32,
    pub piece_bytes: u16,
    /// Some piece is compressed, so the pack has a row with the length of each.
    pub is_compressed: bool,
    /// The salt of the pack's key, if it is encrypted.
    pub salt: Option<Salt>,
    /// The object is the start of a longer one that was not finished, and may end within a further piece.
    pub is_prefix: bool,
    /// The pack has small files, which stay on the tier while that has room.
    pub is_resident: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Locker {
    /// Locks of one owner never conflict.
    pub owner: u64,
    /// The open file through which the lock was taken.
    pub handle: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lock {
    pub locker: Locker,
    /// Shown as zero for a process on another mount.
    pub pid: u32,
    pub first: u64,
    pub last: u64,
    pub is_exclusive: bool,
}

/// A change of a directory's policy, which is a row until it is finished.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PolicyChange {
    pub policy: PolicyId,
    /// Data that is stored already is encoded again.
    pub migrates: bool,
    /// Directories below that were given a policy of their own lose it.
    pub overrides: bool,
}

/// The rows that say where a pack's bytes are durable. No snapshot keeps versions of them, so a commit may journal
/// them ahead of their transaction.
#[derive(Clone, Default)]
pub struct PackRecord(Changes);

impl PackRecord {
    /// Enters a stored pack in the catalog.
    pub fn set_stored(&mut self, pack: PackId, stored: &StoredPack, lengths: Option<&ByteBuf>) {
        objects().set_in(&mut self.0, &pack, Some(stored));
        lengths.inspect(|lengths| piece_lengths().set_in(&mut self.0, &pack, Some(lengths)));
    }

    /// Sets a pack's prefix and the lengths of its pieces, or with `None` deletes both.
    pub fn set_prefix(&mut self, pack: PackId, prefix: Option<(&StoredPack, Option<&ByteBuf>)>) {
        prefixes().set_in(&mut self.0, &pack, prefix.map(|(row, _)| row));
        piece_lengths().set_in(&mut self.0, &pack, prefix.and_then(|(_, lengths)| lengths));
    }

    pub fn set_staged(&mut self, pack: PackId, offset: u64, bytes: Option<ByteBuf>) {
        staged().set_in(&mut self.0, &(pack, offset), bytes.as_ref());
    }

    pub fn changes(&self) -> &Changes {
        &self.0
    }
}

/// What a row was for the snapshots above `after`, up to the one in its key.
pub struct Version {
    pub after: SnapshotId,
    /// `None` if there was no such row.
    pub value: Option<ByteBuf>,
    /// The inode's volume, whose `changes` list this version. `None` if the version is older than the pool's
    /// volumes.
    pub volume: Option<VolumeId>,
}

/// Which of an inode's rows a key is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Part<'a> {
    Attributes,
    Xattr(&'a [u8]),
    Entry(&'a [u8]),
    Extent(u64),
    /// A symlink's target, or a row that only follows from others.
    Other,
}

impl<'a> Part<'a> {
    pub fn of_key(key: &'a [u8]) -> Self {
        match key.get(9..).unwrap_or_default() {
            [0] => Self::Attributes,
            [2, name @ ..] => Self::Xattr(name),
            [3, name @ ..] => Self::Entry(name),
            [EXTENTS, offset @ ..] => u64::parse(offset).map_or(Self::Other, Self::Extent),
            _ => Self::Other,
        }
    }
}

impl Version {
    /// The extent that was saved, if the row under `key` was one.
    pub fn extent(&self, key: &[u8]) -> Result<Option<Extent>, FormatError> {
        self.value.as_ref().filter(|_| key.get(9) == Some(&EXTENTS)).map(|value| decode(value)).transpose()
    }
}

impl Counters {
    pub const OF_NEW_POOL: Self = Self {
        next_inode: InodeId::ROOT.0 + 1,
        next_pack: 1,
        inodes: 1,
        next_snapshot: 1,
        snapshots: 0,
        swept_snapshots: 0,
    };

    pub fn load(view: &dyn View) -> Result<Self, FsError> {
        counters().get(view, &())?.ok_or(FsError::Inconsistent("the counters are missing"))
    }
}

impl Span for Extent {
    fn length(&self) -> u64 {
        self.length
    }
}

impl Span for Slice {
    fn length(&self) -> u64 {
        self.length
    }
}

fn of_inode<K: KeyPart + ?Sized, V: Row>(inode: InodeId, table: u8) -> Table<K, V> {
    Table::new(&[b"i", &inode.0.to_be_bytes(), &[table]])
}

/// The inode that a key belongs to, if any. Snapshots keep versions of exactly these keys.
pub fn inode_of_key(key: &[u8]) -> Option<InodeId> {
    Some(InodeId(u64::from_be_bytes(*key.strip_prefix(b"i")?.first_chunk()?)))
}

/// The pack whose row in the catalog, or whose live bytes, a key is for.
pub fn pack_of_key(key: &[u8]) -> Option<PackId> {
    match key {
        [b'l' | b'o', pack @ ..] => u64::parse(pack),
        _ => None,
    }
}

/// Whether a pack's bytes are in this object.
pub fn holds_object(view: &dyn View, pack: PackId, object: ObjectId) -> Result<bool, FsError> {
    Ok(objects().get(view, &pack)?.is_some_and(|stored| stored.object.id == object))
}

/// The keys of all of an inode's rows.
pub fn keys_of(id: InodeId) -> Range<Vec<u8>> {
    let [start, end] = [id.0, id.0.saturating_add(1)].map(|id| [&b"i"[..], &id.to_be_bytes()].concat());
    start..end
}

/// The first inode of the tree from `first` on.
pub fn next_inode(view: &dyn View, first: InodeId) -> Result<Option<(InodeId, Inode)>, FsError> {
    let [start, end] = [first, InodeId::SNAPSHOTS].map(|id| keys_of(id).start);
    let mut found = None;
    view.scan(&start, &end, Direction::Ascending, &mut |key, _| {
        found = inode_of_key(key);
        ControlFlow::Break(())
    })?;
    found.map(|id| Ok((id, Inode::load(view, id)?))).transpose()
}

pub fn counters() -> Table<(), Counters> {
    Table::new(&[b"c"])
}

pub fn inode(id: InodeId) -> Table<(), Inode> {
    of_inode(id, 0)
}

pub fn symlink_target(id: InodeId) -> Table<(), ByteBuf> {
    of_inode(id, 1)
}

/// An inode's extended attributes, by name.
pub fn xattrs(id: InodeId) -> Table<[u8], ByteBuf> {
    of_inode(id, 2)
}

/// A directory's entries, by name.
pub fn entries(directory: InodeId) -> Table<[u8], Entry> {
    of_inode(directory, 3)
}

/// A directory's entries, by position.
pub fn listing(directory: InodeId) -> Table<u64, Listed> {
    of_inode(directory, 4)
}

/// A file's extents, by offset. They never overlap, and a gap is a hole.
pub fn extents(file: InodeId) -> Table<u64, Extent> {
    of_inode(file, EXTENTS)
}

/// By directory and position: where an inode has names besides the one that its attributes tell of.
pub fn further_names(id: InodeId) -> Table<(u64, u64), ()> {
    of_inode(id, 6)
}

/// A file's reservations, by offset. They overlap neither each other nor an extent.
pub fn reservations(file: InodeId) -> Table<u64, Reservation> {
    of_inode(file, 7)
}

/// The bytes that are reserved under each policy. There is no row while nothing is reserved.
pub fn reserved_totals() -> Table<(), ReservedTotals> {
    Table::new(&[b"R"])
}

/// The inodes that are immutable or append-only.
pub fn protected() -> Table<u64, ()> {
    Table::new(&[b"P"])
}

/// Inodes without a name, to be deleted once nothing has them open. The value is the last snapshot that was taken
/// while the inode had a name.
pub fn orphans() -> Table<u64, SnapshotId> {
    Table::new(&[b"u"])
}

/// A row for an orphan and a mount's epoch says that this mount of a shared pool does not have the orphan
/// open.
pub fn releases() -> Table<(u64, u64), ()> {
    Table::new(&[b"r"])
}

/// The part of `releases` that is about one orphan, by epoch.
pub fn releases_of(orphan: InodeId) -> Table<u64, ()> {
    Table::new(&[b"r", &orphan.0.to_be_bytes()])
}

/// The file locks of a shared pool, by inode, each with the epoch of its mount.
pub fn locks() -> Table<u64, Vec<(u32, Lock)>> {
    Table::new(&[b"w"])
}

/// Files that have been truncated, and still have extents or reservations beyond their size.
pub fn untrimmed() -> Table<u64, ()> {
    Table::new(&[b"v"])
}

/// Files that are waiting to be defragmented.
pub fn scattered() -> Table<u64, ()> {
    Table::new(&[b"f"])
}

/// The slices of the bytes first written to pack `origin`, by offset there. Unused bytes have no slice.
pub fn slices(origin: PackId) -> Table<u64, Slice> {
    Table::new(&[b"s", &origin.to_be_bytes()])
}

/// The other packs whose slices have been moved into this one.
pub fn guests(pack: PackId) -> Table<u64, ()> {
    Table::new(&[b"g", &pack.to_be_bytes()])
}

/// The files that were small when they wrote to a pack on the tier. They may have grown or gone since.
pub fn small_files(pack: PackId) -> Table<u64, ()> {
    Table::new(&[b"y", &pack.to_be_bytes()])
}

/// The backing policy and the live bytes of every pack, stored or not.
pub fn usage() -> Table<PackId, Usage> {
    Table::new(&[b"l"])
}

/// The catalog: the object that holds each stored pack.
pub fn objects() -> Table<PackId, StoredPack> {
    Table::new(&[b"o"])
}

/// For a pack that is not stored yet: as much of it as is durable in its unfinished object.
pub fn prefixes() -> Table<PackId, StoredPack> {
    Table::new(&[b"e"])
}

/// By pack and offset: bytes that are kept in rows until their pack is stored.
pub fn staged() -> Table<(PackId, u64), ByteBuf> {
    Table::new(&[b"t"])
}

/// The part of `staged` that is of one pack, by offset.
pub fn staged_in(pack: PackId) -> Table<u64, Staged> {
    Table::new(&[b"t", &pack.to_be_bytes()])
}

/// The packs that have staged bytes.
pub fn staged_packs(view: &dyn View) -> Result<Vec<PackId>, FsError> {
    let mut packs: Vec<PackId> = Vec::new();
    while let Some(((pack, _), _)) =
        staged().page(view, &(packs.last().map_or(0, |last| last + 1), 0), 1)?.pop()
    {
        packs.push(pack);
    }
    Ok(packs)
}

/// The shard of each mount of a shared pool, by the mount's epoch.
pub fn shards() -> Table<u64, Shard> {
    Table::new(&[b"z"])
}

/// Whether a key is in a table of locations or counts, whose changes show in no name or attribute.
pub fn is_bookkeeping(key: &[u8]) -> bool {
    key.first().is_some_and(|table| b"Rcfgloprstwz".contains(table))
}

/// For a compressed pack, the length of each piece in two bytes.
pub fn piece_lengths() -> Table<PackId, ByteBuf> {
    Table::new(&[b"p"])
}

/// By directory: the changes of policy that are not finished.
pub fn policy_changes() -> Table<u64, PolicyChange> {
    Table::new(&[b"m"])
}

pub fn snapshots() -> Table<SnapshotId, Snapshot> {
    Table::new(&[b"n"])
}

/// The snapshots of one volume, each with the first inode number that it lacks.
pub fn snapshots_of(volume: VolumeId) -> Table<SnapshotId, u64> {
    Table::new(&[b"x", &volume.to_be_bytes()])
}

pub fn schedule(volume: VolumeId) -> Table<(), Schedule> {
    if volume == ROOT_VOLUME { Table::new(&[b"k"]) } else { Table::new(&[b"k", &volume.to_be_bytes()]) }
}

/// The schedules of all volumes but the root's, whose key is shorter and sorts first.
pub fn other_schedules() -> Table<VolumeId, Schedule> {
    Table::new(&[b"k"])
}

/// Every volume, by its number. The table is empty until the pool has been upgraded.
pub fn volumes() -> Table<VolumeId, Volume> {
    Table::new(&[b"a"])
}

pub fn tallies() -> Table<VolumeId, Tally> {
    Table::new(&[b"b"])
}

pub fn is_of_a_tally(key: &[u8]) -> bool {
    key.first() == Some(&b'b')
}

/// By user: all who have a file or a limit in a volume.
pub fn accounts(volume: VolumeId) -> Table<u64, Account> {
    Table::new(&[b"q", &volume.to_be_bytes()])
}

/// The versions of a volume's rows in the order in which they were saved, each with its `after`.
pub fn changes(volume: VolumeId) -> Table<[u8], SnapshotId> {
    Table::new(&[b"d", &volume.to_be_bytes()])
}

/// The key in `changes` for a version of the row under `key`.
pub fn change_key(until: SnapshotId, key: &[u8]) -> Vec<u8> {
    [&until.to_be_bytes(), key].concat()
}

/// Undoes `change_key`.
pub fn split_change_key(change_key: &[u8]) -> Result<(SnapshotId, &[u8]), FormatError> {
    let split = change_key.split_at_checked(8).and_then(|(until, key)| Some((u64::parse(until)?, key)));
    split.ok_or(FormatError::Damaged(ROW))
}

pub fn transitions() -> Table<VolumeId, Transition> {
    Table::new(&[b"j"])
}

/// The versions of one row, by the last snapshot that each is for. No name has a zero byte, so
/// they sort as their rows do.
pub fn versions(key: &[u8]) -> Table<SnapshotId, Version> {
    Table::new(&[b"h", key, &[0]])
}

/// The versions of all rows.
pub fn all_versions() -> Table<[u8], Version> {
    Table::new(&[b"h"])
}

/// For a key of `all_versions`: the row's key, and the last snapshot that the version is for.
pub fn split_version_key(version_key: &[u8]) -> Result<(&[u8], SnapshotId), FormatError> {
    let split = version_key
        .split_last_chunk::<8>()
        .and_then(|(key, until)| key.strip_suffix(&[0]).zip(u64::parse(until)));
    split.ok_or(FormatError::Damaged(ROW))
}

/// The bounds of a scan that has the versions of all these keys, and perhaps of their neighbours.
pub fn versions_around(keys: &Range<Vec<u8>>) -> (Vec<u8>, Vec<u8>) {
    ([b"h", &keys.start[..]].concat(), [b"h", &keys.end[..], &[1]].concat())
}
