//! Tells from a key which table of the schema it is in, and decodes its row.

use serde_bytes::ByteBuf;

use crate::format::FormatError;
use crate::fs::namespace::schema::{self, Counters, Entry, Extent, Listed, PackId, Slice, Usage, Version};
use crate::fs::namespace::schema::{
    Account, Reservation, ReservedTotals, Shard, Staged, StoredPack, Tally, Transition, Volume,
};
use crate::fs::namespace::snapshot::{Schedule, Snapshot, SnapshotId};
use crate::fs::namespace::table::{KeyPart, ROW, decode};
use crate::fs::{Inode, InodeId, Lock, PolicyChange, VolumeId};

const DAMAGED: FormatError = FormatError::Damaged(ROW);

pub enum AnyRow<'a> {
    OfInode(InodeId, InodeRow<'a>),
    /// A saved version of the row under `key`, with what that row `was`, if it existed.
    Version {
        key: &'a [u8],
        inode: InodeId,
        until: SnapshotId,
        version: Version,
        was: Option<InodeRow<'a>>,
    },
    OfPack(PackId, PackRow),
    InList(ListRow),
    OfVolume(VolumeId, VolumeRow<'a>),
}

pub enum VolumeRow<'a> {
    Volume(Volume),
    Tally(Tally),
    Account(u32, Account),
    Schedule,
    /// A snapshot of the volume, with the first inode number that it lacks.
    Snapshot(SnapshotId, u64),
    Change {
        until: SnapshotId,
        key: &'a [u8],
        after: SnapshotId,
    },
    Transition(Transition),
}

pub enum InodeRow<'a> {
    Attributes(Inode),
    Target(ByteBuf),
    Xattr(&'a [u8], ByteBuf),
    Entry,
    Listed(u64, Listed),
    Extent(u64, Extent),
    FurtherName(InodeId, u64),
    Reservation(u64, Reservation),
}

pub enum PackRow {
    Slice(u64, Slice),
    Guest(PackId),
    SmallFile,
    Usage(Usage),
    Stored(StoredPack),
    Prefix(StoredPack),
    PieceLengths,
    Staged(u64, Staged),
}

pub enum ListRow {
    /// The counters or the schedule.
    Single,
    Orphan(InodeId, SnapshotId),
    Release(InodeId),
    Locks(InodeId, Vec<(u32, Lock)>),
    Untrimmed(InodeId),
    Scattered(InodeId),
    PolicyChange(InodeId, PolicyChange),
    Snapshot(SnapshotId, Snapshot),
    Shard(u64, Shard),
    Protected(InodeId),
    ReservedTotals(ReservedTotals),
}

fn part<K: KeyPart>(bytes: &[u8]) -> Result<K::Owned, FormatError> {
    K::parse(bytes).ok_or(DAMAGED)
}

/// For the key of an inode's row: the inode, the table, and the rest.
fn split(key: &[u8]) -> Result<(InodeId, u8, &[u8]), FormatError> {
    match key.split_at_checked(9) {
        Some(([b'i', id @ ..], [table, rest @ ..])) => Ok((InodeId(part::<u64>(id)?), *table, rest)),
        _ => Err(DAMAGED),
    }
}

impl<'a> InodeRow<'a> {
    fn parse(key: &'a [u8], value: &[u8]) -> Result<Self, FormatError> {
        Ok(match split(key)? {
            (_, 0, []) => Self::Attributes(decode(value)?),
            (_, 1, []) => Self::Target(decode(value)?),
            (_, 2, name) => Self::Xattr(name, decode(value)?),
            (_, 3, _) => decode::<Entry>(value).map(|_| Self::Entry)?,
            (_, 4, position) => Self::Listed(part::<u64>(position)?, decode(value)?),
            (_, 5, offset) => Self::Extent(part::<u64>(offset)?, decode(value)?),
            (_, 6, place) => {
                let (directory, position) = decode::<()>(value).and(part::<(u64, u64)>(place))?;
                Self::FurtherName(InodeId(directory), position)
            }
            (_, 7, offset) => Self::Reservation(part::<u64>(offset)?, decode(value)?),
            _ => return Err(DAMAGED),
        })
    }
}

impl<'a> AnyRow<'a> {
    pub fn parse(key: &'a [u8], value: &[u8]) -> Result<Self, FormatError> {
        let (table, rest) = key.split_first().ok_or(DAMAGED)?;
        let (number, pair) = (|| part::<u64>(rest), || part::<(u64, u64)>(rest));
        let (inode, nothing) = (|| number().map(InodeId), || decode::<()>(value));
        Ok(match table {
            b'i' => Self::OfInode(split(key)?.0, InodeRow::parse(key, value)?),
            b'h' => {
                let ((key, until), version) = (schema::split_version_key(rest)?, decode::<Version>(value)?);
                let was = version.value.as_ref().map(|value| InodeRow::parse(key, value)).transpose()?;
                Self::Version { key, inode: split(key)?.0, until, version, was }
            }
            b's' => Self::OfPack(pair()?.0, PackRow::Slice(pair()?.1, decode(value)?)),
            b'g' => Self::OfPack(nothing().and(pair())?.0, PackRow::Guest(pair()?.1)),
            b'y' => Self::OfPack(nothing().and(pair())?.0, PackRow::SmallFile),
            b'l' => Self::OfPack(number()?, PackRow::Usage(decode(value)?)),
            b'o' => Self::OfPack(number()?, PackRow::Stored(decode(value)?)),
            b'e' => Self::OfPack(number()?, PackRow::Prefix(decode(value)?)),
            b'p' => Self::OfPack(decode::<ByteBuf>(value).and(number())?, PackRow::PieceLengths),
            b't' => Self::OfPack(pair()?.0, PackRow::Staged(pair()?.1, decode(value)?)),
            b'c' if rest.is_empty() => decode::<Counters>(value).map(|_| Self::InList(ListRow::Single))?,
            b'k' if rest.is_empty() => decode::<Schedule>(value).map(|_| Self::InList(ListRow::Single))?,
            b'k' => Self::OfVolume(decode::<Schedule>(value).and(number())?, VolumeRow::Schedule),
            b'a' => Self::OfVolume(number()?, VolumeRow::Volume(decode(value)?)),
            b'b' => Self::OfVolume(number()?, VolumeRow::Tally(decode(value)?)),
            b'j' => Self::OfVolume(number()?, VolumeRow::Transition(decode(value)?)),
            b'x' => Self::OfVolume(pair()?.0, VolumeRow::Snapshot(pair()?.1, decode(value)?)),
            b'q' => {
                let user = pair()?.1.try_into().map_err(|_| DAMAGED)?;
                Self::OfVolume(pair()?.0, VolumeRow::Account(user, decode(value)?))
            }
            b'd' => {
                let (volume, change_key) = rest.split_at_checked(8).ok_or(DAMAGED)?;
                let (until, key) = schema::split_change_key(change_key)?;
                Self::OfVolume(part::<u64>(volume)?, VolumeRow::Change { until, key, after: decode(value)? })
            }
            b'u' => Self::InList(ListRow::Orphan(inode()?, decode(value)?)),
            b'r' => Self::InList(ListRow::Release(InodeId(nothing().and(pair())?.0))),
            b'w' => Self::InList(ListRow::Locks(inode()?, decode(value)?)),
            b'v' => Self::InList(ListRow::Untrimmed(nothing().and(inode())?)),
            b'f' => Self::InList(ListRow::Scattered(nothing().and(inode())?)),
            b'm' => Self::InList(ListRow::PolicyChange(inode()?, decode(value)?)),
            b'P' => Self::InList(ListRow::Protected(nothing().and(inode())?)),
            b'R' if rest.is_empty() => Self::InList(ListRow::ReservedTotals(decode(value)?)),
            b'z' => Self::InList(ListRow::Shard(number()?, decode(value)?)),
            b'n' => Self::InList(ListRow::Snapshot(number()?, decode(value)?)),
            _ => return Err(DAMAGED),
        })
    }
}
