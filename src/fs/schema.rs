//! Every table of the metadata. All the rows of one inode sort together.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::table::{KeyPart, LARGEST_NUMBER, Row, Span, Table};
use super::{FsError, Inode, InodeId, Kind};
use crate::archive::ObjectInfo;
use crate::meta::View;

/// Never reused.
pub type PackId = u64;

#[derive(Serialize, Deserialize)]
pub struct Counters {
    pub next_inode: u64,
    pub next_pack: PackId,
    pub inodes: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Entry {
    pub inode: InodeId,
    /// Its place in a listing, which it keeps for as long as the name exists.
    pub position: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Listed {
    pub name: ByteBuf,
    pub inode: InodeId,
    pub kind: Kind,
}

/// Where bytes were first written. It stays their name when they move.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub pack: PackId,
    pub offset: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Extent {
    pub length: u64,
    pub origin: Origin,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Slice {
    pub length: u64,
    /// How many extents cover each of its bytes.
    pub references: u64,
    pub pack: PackId,
    pub offset: u64,
    pub encoding: Encoding,
}

/// How a slice's bytes are stored in its pack.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Encoding {
    Plain,
}

impl Counters {
    pub const OF_NEW_POOL: Self = Self { next_inode: InodeId::ROOT.0 + 1, next_pack: 1, inodes: 1 };

    pub fn load(view: &dyn View) -> Result<Self, FsError> {
        counters().get(view, &())?.ok_or(FsError::Inconsistent("the counters are missing"))
    }
}

fn are_small(numbers: &[u64]) -> bool {
    numbers.iter().all(|&number| number <= LARGEST_NUMBER)
}

fn fits_a_pack(offset: u64, length: u64) -> bool {
    length > 0 && offset.saturating_add(length) <= u32::MAX.into()
}

impl Row for () {}
impl Row for u64 {}
impl Row for ByteBuf {}
impl Row for ObjectInfo {}
impl Row for Entry {}

impl Row for Listed {
    fn is_within_limits(&self) -> bool {
        super::directory::check_name(&self.name).is_ok()
    }
}

impl Row for Counters {
    fn is_within_limits(&self) -> bool {
        are_small(&[self.next_inode, self.next_pack, self.inodes])
    }
}

impl Row for Inode {
    fn is_within_limits(&self) -> bool {
        are_small(&[self.size, self.allocated, self.last_position])
            && self.xattr_name_bytes <= i32::MAX as u32
    }
}

impl Row for Extent {
    fn is_within_limits(&self) -> bool {
        fits_a_pack(self.origin.offset, self.length)
    }
}

impl Row for Slice {
    fn is_within_limits(&self) -> bool {
        fits_a_pack(self.offset, self.length) && are_small(&[self.references])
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

pub fn counters() -> Table<(), Counters> {
    Table::new(&[b"c"])
}

pub fn inode(id: InodeId) -> Table<(), Inode> {
    of_inode(id, 0)
}

pub fn symlink_target(id: InodeId) -> Table<(), ByteBuf> {
    of_inode(id, 1)
}

/// By name.
pub fn xattrs(id: InodeId) -> Table<[u8], ByteBuf> {
    of_inode(id, 2)
}

/// By name.
pub fn entries(directory: InodeId) -> Table<[u8], Entry> {
    of_inode(directory, 3)
}

/// By position.
pub fn listing(directory: InodeId) -> Table<u64, Listed> {
    of_inode(directory, 4)
}

/// By offset in the file. They never overlap, and a gap is a hole.
pub fn extents(file: InodeId) -> Table<u64, Extent> {
    of_inode(file, 5)
}

/// Inodes without a name, to be deleted once nothing has them open.
pub fn orphans() -> Table<u64, ()> {
    Table::new(&[b"u"])
}

/// Files that still have extents beyond their size.
pub fn untrimmed() -> Table<u64, ()> {
    Table::new(&[b"v"])
}

/// By offset in the pack of origin. Bytes that nothing uses have no slice.
pub fn slices(origin: PackId) -> Table<u64, Slice> {
    Table::new(&[b"s", &origin.to_be_bytes()])
}

/// The other packs whose slices have been moved into this one.
pub fn guests(pack: PackId) -> Table<u64, ()> {
    Table::new(&[b"g", &pack.to_be_bytes()])
}

/// For every pack, the bytes that slices use.
pub fn live_bytes() -> Table<PackId, u64> {
    Table::new(&[b"l"])
}

/// The catalog: the object that holds each stored pack.
pub fn objects() -> Table<PackId, ObjectInfo> {
    Table::new(&[b"o"])
}

/// By pack and offset: bytes that ride in the journal until their pack is stored.
pub fn staged() -> Table<(PackId, u64), ByteBuf> {
    Table::new(&[b"t"])
}
