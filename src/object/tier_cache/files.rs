//! The cached segments of one device: their files, and the order in which they were last read.
//!
//! A file is never synced. Its blocks have checksums, so one that a crash has torn is only a miss.

use std::ops::Range;

use lru::LruCache;

use crate::archive::{BLOCK_BYTES, BlockSeed, FRAMED_BLOCK_BYTES, framed_length};
use crate::device::{CACHE_DIRECTORY, DeviceError};
use crate::ids::{ObjectId, parse_number};
use crate::object::Connection;
use crate::object::cache::Key;

/// No archive has this index, so no archive's block passes for a cached one.
const INDEX: u8 = u8::MAX;
/// The checksums of one object's segments count their positions this far apart.
const SEGMENT_SHIFT: u32 = 32;
/// A longer read goes past the kernel's cache, as those of archives do.
const MAX_SMALL_READ_BYTES: usize = 32 << 10;

/// One segment's file.
#[derive(Clone, Copy)]
pub struct CacheFile {
    pub key: Key,
    pub length: usize,
}

pub struct Contents {
    /// The connection through which the files were listed.
    pub serial: u64,
    lengths: LruCache<Key, u32>,
    bytes: u64,
}

impl CacheFile {
    pub fn parse(name: &str) -> Option<Self> {
        let [object, segment, length] = name.split('#').collect::<Vec<_>>()[..] else { return None };
        let (segment, length): (u32, u32) = (parse_number(segment)?, parse_number(length)?);
        Some(Self { key: (ObjectId::parse(object)?, segment as usize), length: length as usize })
    }

    pub fn path(&self) -> String {
        format!("{CACHE_DIRECTORY}/{}#{}#{}", self.key.0, self.key.1, self.length)
    }

    pub fn stored_bytes(&self) -> u64 {
        framed_length(self.length).next_multiple_of(BLOCK_BYTES) as u64
    }

    fn seed(&self, connection: &Connection) -> (BlockSeed, u64) {
        (BlockSeed::new(connection.label.pool, self.key.0, INDEX), (self.key.1 as u64) << SEGMENT_SHIFT)
    }

    pub fn write(&self, connection: &Connection, segment: &[u8]) -> Result<(), DeviceError> {
        let ((seed, start), mut framed) =
            (self.seed(connection), Vec::with_capacity(framed_length(self.length)));
        seed.frame(start, segment, |block, checksum| {
            framed.extend_from_slice(block);
            framed.extend_from_slice(checksum);
        });
        let written = connection.create(&self.path())?.write(0, &framed);
        written.inspect_err(|_| drop(connection.device.remove(&self.path())))
    }

    /// `None` if a block is not what was written.
    pub fn read(&self, connection: &Connection, range: Range<usize>) -> Result<Option<Vec<u8>>, DeviceError> {
        let first = range.start / BLOCK_BYTES;
        let length = range.end.next_multiple_of(BLOCK_BYTES).min(self.length) - first * BLOCK_BYTES;
        let (position, (seed, start)) = ((first * FRAMED_BLOCK_BYTES) as u64, self.seed(connection));
        let framed = match length <= MAX_SMALL_READ_BYTES {
            true => (connection.device.read(&self.path(), position, framed_length(length))?, 0),
            false => connection.device.read_uncached(&self.path(), position, framed_length(length))?,
        };
        connection.meter.note_read(length);
        let mut blocks = seed.unframe(start + position, framed, length);
        blocks.bytes.drain(..range.start % BLOCK_BYTES);
        blocks.bytes.truncate(range.len());
        Ok(blocks.all_valid().then_some(blocks.bytes))
    }
}

impl Contents {
    pub fn new(serial: u64) -> Self {
        Self { serial, lengths: LruCache::unbounded(), bytes: 0 }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    /// Finds a file, and makes it the most recently used.
    pub fn touch(&mut self, key: Key) -> Option<CacheFile> {
        self.lengths.get(&key).map(|length| CacheFile { key, length: *length as usize })
    }

    pub fn insert(&mut self, file: CacheFile) {
        self.remove(file.key);
        self.lengths.put(file.key, file.length as u32);
        self.bytes += file.stored_bytes();
    }

    pub fn remove(&mut self, key: Key) -> Option<CacheFile> {
        let file = CacheFile { key, length: self.lengths.pop(&key)? as usize };
        self.bytes -= file.stored_bytes();
        Some(file)
    }

    pub fn remove_oldest(&mut self) -> Option<CacheFile> {
        let key = *self.lengths.peek_lru()?.0;
        self.remove(key)
    }
}
