//! A pack in memory: file data that is appended to, and then stored as one object.
//!
//! Its full segments are streamed to the devices early. All of it stays in memory until the object
//! is durable, so a put that fails can start over.

use std::ops::Range;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::pieces::Packer;
use crate::cipher::Cipher;
use crate::fs::FsError;
use crate::fs::namespace::PackRecord;
use crate::fs::namespace::schema::{PackId, StoredPack};
use crate::locks::{Mutex, RwLock, rank};
use crate::object::{ObjectStore, Policy, Put, Stored, split};

pub struct Pack {
    pub id: PackId,
    pub policy: Policy,
    contents: RwLock<Contents>,
    pub upload: Mutex<Upload, rank::Upload>,
}

#[derive(Default)]
struct Contents {
    full_segments: Vec<Arc<Vec<u8>>>,
    tail: Vec<u8>,
}

pub enum Upload {
    Waiting,
    Streaming(Box<(Put, Packer)>),
    /// The pack is an object, which these rows enter in the catalog.
    Stored(PackRecord),
}

/// A pack's object, which counts as garbage once this is dropped, unless it has been recorded.
pub struct Unrecorded {
    row: StoredPack,
    piece_lengths: Option<ByteBuf>,
    _stored: Stored,
}

impl Unrecorded {
    /// `staged_offsets` are those of the pack's staged rows, which the object replaces.
    pub fn record_as(&self, pack: PackId, staged_offsets: &[u64]) -> PackRecord {
        PackRecord::new(pack, &self.row, self.piece_lengths.as_ref(), staged_offsets)
    }
}

impl Pack {
    pub fn new(id: PackId, policy: &Policy) -> Self {
        Self { id, policy: policy.clone(), contents: RwLock::default(), upload: Mutex::new(Upload::Waiting) }
    }

    fn segment_bytes(&self) -> usize {
        self.policy.layout.segment_size.bytes()
    }

    pub fn length(&self) -> usize {
        let contents = self.contents.read();
        contents.full_segments.len() * self.segment_bytes() + contents.tail.len()
    }

    /// What the pack will take on the devices, if nothing compresses.
    pub fn raw_bytes(&self) -> u64 {
        self.policy.layout.raw_bytes(self.length() as u64)
    }

    /// Returns whether a segment became full.
    pub fn append(&self, mut bytes: &[u8]) -> bool {
        let contents = &mut *self.contents.write();
        let full_before = contents.full_segments.len();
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

    /// Appends `range` to `out`. `None` if the pack is shorter.
    pub fn read(&self, range: Range<usize>, out: &mut Vec<u8>) -> Option<()> {
        let contents = self.contents.read();
        for (number, part) in split(range, self.segment_bytes()) {
            let is_tail = number == contents.full_segments.len();
            let segment = if is_tail { &contents.tail } else { contents.full_segments.get(number)?.as_ref() };
            out.extend_from_slice(segment.get(part)?);
        }
        Some(())
    }

    /// Sends what has not been sent and will not grow, unless another thread is at it.
    pub fn stream(&self, objects: &Arc<ObjectStore>, cipher: &Cipher) {
        let Some(mut upload) = self.upload.try_lock() else { return };
        // A put that cannot start is tried again, and reported, when the pack is stored.
        if let Upload::Waiting = *upload
            && let Ok(put) = objects.start_put(self.policy.id)
        {
            *upload = Upload::Streaming(Box::new((put, Packer::new(&self.policy, cipher))));
        }
        if let Upload::Streaming(streaming) = &mut *upload {
            self.send(&mut streaming.0, &mut streaming.1, false);
        }
    }

    /// Stores a closed pack, whose `upload` the caller has locked.
    pub fn store(
        &self,
        upload: &mut Upload,
        objects: &Arc<ObjectStore>,
        cipher: &Cipher,
    ) -> Result<Unrecorded, FsError> {
        let new_packer = || Packer::new(&self.policy, cipher);
        let (started, mut packer) = match std::mem::replace(upload, Upload::Waiting) {
            Upload::Streaming(streaming) => (Some(streaming.0), streaming.1),
            Upload::Waiting | Upload::Stored(_) => (None, new_packer()),
        };
        let policy = objects.topology().policy_or_strongest(self.policy.id).id;
        let stored = objects.put(policy, started, |put| {
            if put.written_bytes() == 0 && packer.plain_bytes > 0 {
                packer = new_packer();
            }
            self.send(put, &mut packer, true);
        })?;
        let (row, piece_lengths) = packer.finish(stored.info);
        Ok(Unrecorded { row, piece_lengths, _stored: stored })
    }

    /// Goes on from where the packer is. The last short piece goes only once the pack `is_closed`.
    fn send(&self, put: &mut Put, packer: &mut Packer, is_closed: bool) {
        let unit = if packer.changes_nothing() { self.segment_bytes() } else { packer.piece_bytes };
        loop {
            let next = packer.plain_bytes..self.length().min(packer.plain_bytes + unit);
            // The writer does not wait for the devices until the buffer is full.
            if next.is_empty() || !is_closed && (next.len() < unit || put.is_backed_up()) {
                return;
            }
            if packer.changes_nothing() && next.len() == unit {
                let segment = self.contents.read().full_segments[next.start / unit].clone();
                put.write(&segment);
                packer.plain_bytes += unit;
            } else {
                put.write_with(|buffer| {
                    let start = buffer.len();
                    self.read(next, buffer).expect("a pack never shrinks");
                    packer.encode(buffer, start);
                });
            }
        }
    }
}
