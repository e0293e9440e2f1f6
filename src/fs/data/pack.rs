//! A pack in memory: file data that is appended to, and then stored as one object.
//!
//! Its full segments are streamed to the devices early. All of it stays in memory until the object
//! is durable, so a put that fails can start over.

use std::ops::Range;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::pieces::Packer;
use crate::archive::Layout;
use crate::cipher::Cipher;
use crate::fs::FsError;
use crate::fs::namespace::PackRecord;
use crate::fs::namespace::schema::{PackId, StoredPack};
use crate::ids::PolicyId;
use crate::locks::{Mutex, RwLock, rank};
use crate::object::{Compression, ObjectStore, Order, Policy, Put, Stored, split};

/// Each small file of a pack on the tier has a row, and one transaction deletes them all.
const MAX_APPENDS_ON_TIER: usize = 16 << 10;

pub struct Pack {
    pub id: PackId,
    /// The policy that the object is meant to have: the backing one, or the tier's with its compression.
    pub policy: Policy,
    pub backing: PolicyId,
    backing_layout: Layout,
    pub is_resident: bool,
    /// The length at which the pack is closed. Zero if that is decided elsewhere.
    pub limit_bytes: usize,
    contents: RwLock<Contents>,
    pub upload: Mutex<Upload, rank::Upload>,
}

#[derive(Default)]
struct Contents {
    length: usize,
    appends: usize,
    full_segments: Vec<Arc<Vec<u8>>>,
    tail: Vec<u8>,
}

pub enum Upload {
    Waiting,
    Streaming(Box<(Put, Packer)>),
    /// A wave has taken the upload, and will put it back.
    InAWave,
    /// The pack is an object, which these rows enter in the catalog.
    Stored(PackRecord),
}

/// How much of a pack to send.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// Full segments, for as long as that needs no wait for the devices.
    Ahead,
    /// All but a piece that may still grow.
    AllThatIsWhole,
    /// Everything, as the pack is closed.
    End,
}

/// What is ahead of a pack when its put begins.
#[derive(Clone, Copy)]
pub enum Course {
    Closed,
    Open,
    /// The pack is to be synced as it grows, with about this many bytes in each sync.
    Synced(usize),
}

/// A pack's object, which counts as garbage once this is dropped, unless it has been recorded.
pub struct Unrecorded {
    pub row: StoredPack,
    piece_lengths: Option<ByteBuf>,
    _stored: Stored,
}

/// The start of a pack, which is durable in its unfinished object.
pub struct Prefix {
    pub row: StoredPack,
    pub piece_lengths: Option<ByteBuf>,
}

impl Unrecorded {
    pub fn add_to(&self, record: &mut PackRecord, pack: PackId) {
        record.set_stored(pack, &self.row, self.piece_lengths.as_ref());
    }
}

impl Upload {
    pub fn put(&mut self) -> Option<&mut Put> {
        if let Self::Streaming(streaming) = self { Some(&mut streaming.0) } else { None }
    }

    /// How many of the pack's bytes a sync would make durable now.
    pub fn prefix_in_reach(&self) -> usize {
        let Self::Streaming(streaming) = self else { return 0 };
        streaming.0.prefix_in_reach().map_or(0, |object| streaming.1.prefix(object).0.length as usize)
    }

    /// See [`Put::keep_prefix`].
    pub fn durable_prefix(&mut self) -> Option<Prefix> {
        let Self::Streaming(streaming) = self else { return None };
        let (row, piece_lengths) = streaming.1.prefix(streaming.0.keep_prefix()?);
        Some(Prefix { row, piece_lengths })
    }
}

impl Pack {
    pub fn new(id: PackId, policy: &Policy) -> Self {
        Self {
            id,
            policy: policy.clone(),
            backing: policy.id,
            backing_layout: policy.layout,
            is_resident: false,
            limit_bytes: 0,
            contents: RwLock::default(),
            upload: Mutex::new(Upload::Waiting),
        }
    }

    /// Has the object go to `tier`, unless that fails.
    pub fn bound_for(self, tier: &Policy, is_resident: bool) -> Self {
        Self { policy: Policy { compression: self.policy.compression, ..tier.clone() }, is_resident, ..self }
    }

    pub fn is_bound_for_tier(&self) -> bool {
        self.policy.id != self.backing
    }

    pub fn has_room(&self) -> bool {
        let contents = self.contents.read();
        contents.length < self.limit_bytes
            && (contents.appends < MAX_APPENDS_ON_TIER || !self.is_bound_for_tier())
    }

    fn order(&self, bytes: usize) -> Order {
        Order { policy: self.backing, prefers_tier: self.is_bound_for_tier(), bytes }
    }

    fn segment_bytes(&self) -> usize {
        self.policy.layout.segment_size.bytes()
    }

    pub fn length(&self) -> usize {
        self.contents.read().length
    }

    /// What the pack will take on its backing devices, if nothing compresses.
    pub fn raw_bytes(&self) -> u64 {
        self.backing_layout.raw_bytes(self.length() as u64)
    }

    /// Returns whether a segment became full.
    pub fn append(&self, mut bytes: &[u8]) -> bool {
        let contents = &mut *self.contents.write();
        let full_before = contents.full_segments.len();
        contents.length += bytes.len();
        contents.appends += 1;
        while !bytes.is_empty() {
            let room = self.segment_bytes() - contents.tail.len();
            let (taken, rest) = bytes.split_at(bytes.len().min(room));
            contents.tail.reserve_exact(room);
            contents.tail.extend_from_slice(taken);
            if taken.len() == room {
                contents.full_segments.push(Arc::new(std::mem::take(&mut contents.tail)));
            }
            bytes = rest;
        }
        contents.full_segments.len() > full_before
    }

    /// Appends `range` to `out`. `None` if the pack is shorter, or has given up its bytes.
    pub fn read(&self, range: Range<usize>, out: &mut Vec<u8>) -> Option<()> {
        let contents = self.contents.read();
        for (number, part) in split(range, self.segment_bytes()) {
            let is_tail = number == contents.full_segments.len();
            let segment = if is_tail { &contents.tail } else { contents.full_segments.get(number)?.as_ref() };
            out.extend_from_slice(segment.get(part)?);
        }
        Some(())
    }

    /// Swaps the pack's upload. A stored pack frees its bytes here even if other threads still refer to it, as
    /// writers take its room at once. That is safe: nothing is being sent under the upload's lock, and a stored
    /// pack sends no more.
    pub fn replace_upload(&self, upload: Upload) -> Upload {
        let mut place = self.upload.lock();
        if let Upload::Stored(_) = upload {
            let contents = &mut *self.contents.write();
            *contents = Contents { length: contents.length, ..Contents::default() };
        }
        std::mem::replace(&mut place, upload)
    }

    /// Sends the full segments that have not been sent, unless another thread is doing so.
    pub fn stream(&self, objects: &Arc<ObjectStore>, cipher: &Cipher) {
        if let Some(mut upload) = self.upload.try_lock() {
            self.begin(&mut upload, objects, cipher, Course::Open);
            self.send(&mut upload, Reach::Ahead);
        }
    }

    /// Starts the put, unless it has begun.
    /// A put that cannot start is tried again, and reported, when the pack is stored.
    pub fn begin(&self, upload: &mut Upload, objects: &Arc<ObjectStore>, cipher: &Cipher, course: Course) {
        let (bytes, bytes_in_a_sync) = match course {
            Course::Closed => (0, None),
            Course::Open => (self.limit_bytes, None),
            Course::Synced(bytes) => (self.limit_bytes, Some(bytes)),
        };
        if let Upload::Waiting = upload
            && let Ok(put) = objects.start_put(self.order(bytes.max(self.length())), bytes_in_a_sync)
        {
            *upload = Upload::Streaming(Box::new((put, Packer::new(&self.policy, cipher))));
        }
    }

    pub fn send(&self, upload: &mut Upload, reach: Reach) {
        if let Upload::Streaming(streaming) = upload {
            let (put, packer) = &mut **streaming;
            // Only an uncompressed pack's stored length is known in advance.
            if reach == Reach::AllThatIsWhole && self.policy.compression == Compression::None {
                put.preallocate(self.length());
            }
            self.feed(put, packer, reach);
            if reach == Reach::End {
                put.close();
            }
        }
    }

    /// Stores a closed pack, whose `upload` the caller has locked or taken.
    pub fn store(
        &self,
        upload: &mut Upload,
        objects: &Arc<ObjectStore>,
        cipher: &Cipher,
    ) -> Result<Unrecorded, FsError> {
        let new_packer = || Packer::new(&self.policy, cipher);
        let (started, mut packer) = match std::mem::replace(upload, Upload::Waiting) {
            Upload::Streaming(streaming) => (Some(streaming.0), streaming.1),
            Upload::Waiting | Upload::InAWave | Upload::Stored(_) => (None, new_packer()),
        };
        let policy = objects.topology().policy_or_strongest(self.backing).id;
        let stored = objects.put(Order { policy, ..self.order(self.length()) }, started, |put| {
            if put.written_bytes() == 0 && packer.plain_bytes > 0 {
                packer = new_packer();
            }
            self.feed(put, &mut packer, Reach::End);
        })?;
        let (row, piece_lengths) = packer.finish(stored.info);
        let row = StoredPack { is_resident: self.is_resident && row.object.policy != policy, ..row };
        Ok(Unrecorded { row, piece_lengths, _stored: stored })
    }

    /// Feeds the put with the bytes that the packer has not had yet, as far as `reach` allows.
    fn feed(&self, put: &mut Put, packer: &mut Packer, reach: Reach) {
        let unit = if packer.changes_nothing() { self.segment_bytes() } else { packer.piece_bytes };
        loop {
            let end_of_unit = (packer.plain_bytes / unit + 1) * unit;
            let next = packer.plain_bytes..self.length().min(end_of_unit);
            let is_due = match reach {
                // The writer does not wait for the devices until the buffer is full.
                Reach::Ahead => next.end == end_of_unit && !put.is_backed_up(),
                Reach::AllThatIsWhole => next.end == end_of_unit || packer.changes_nothing(),
                Reach::End => true,
            };
            if next.is_empty() || !is_due {
                return;
            }
            let is_last = next.end < end_of_unit;
            if packer.changes_nothing() && next.len() == unit {
                let segment = self.contents.read().full_segments[next.start / unit].clone();
                put.write(&segment);
                packer.plain_bytes += unit;
            } else {
                put.write_with(|buffer| {
                    let start = buffer.len();
                    self.read(next, buffer).expect("a pack keeps its bytes until it is stored");
                    packer.encode(buffer, start);
                });
            }
            // A writer may be adding to the pack meanwhile.
            if is_last && reach != Reach::End {
                return;
            }
        }
    }
}
