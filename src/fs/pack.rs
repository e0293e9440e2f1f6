//! A pack in memory: file data that is appended to, and then stored as one object.
//!
//! Its full segments are streamed to the devices early. All of it stays in memory until the object
//! is durable, so a put that fails can start over.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::schema::PackId;
use crate::meta::Changes;
use crate::object::{ObjectStore, Policy, Put, split};

pub struct Pack {
    pub id: PackId,
    pub policy: crate::ids::PolicyId,
    segment_bytes: usize,
    contents: RwLock<Contents>,
    pub upload: Mutex<Upload>,
}

#[derive(Default)]
struct Contents {
    full_segments: Vec<SharedSegment>,
    tail: Vec<u8>,
}

#[derive(Clone)]
pub struct SharedSegment(Arc<Vec<u8>>);

pub enum Upload {
    Waiting,
    Streaming(Box<Put>),
    /// With the rows that record it.
    Stored(Changes),
}

impl AsRef<[u8]> for SharedSegment {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Pack {
    pub fn new(id: PackId, policy: &Policy) -> Self {
        Self {
            id,
            policy: policy.id,
            segment_bytes: policy.layout.segment_size.bytes(),
            contents: RwLock::default(),
            upload: Mutex::new(Upload::Waiting),
        }
    }

    pub fn length(&self) -> usize {
        let contents = self.contents.read();
        contents.full_segments.len() * self.segment_bytes + contents.tail.len()
    }

    /// Returns whether a segment became full.
    pub fn append(&self, mut bytes: &[u8]) -> bool {
        let contents = &mut *self.contents.write();
        let full_before = contents.full_segments.len();
        while !bytes.is_empty() {
            let room = self.segment_bytes - contents.tail.len();
            let (taken, rest) = bytes.split_at(bytes.len().min(room));
            contents.tail.reserve_exact(room);
            contents.tail.extend_from_slice(taken);
            if taken.len() == room {
                contents.full_segments.push(SharedSegment(Arc::new(std::mem::take(&mut contents.tail))));
            }
            bytes = rest;
        }
        contents.full_segments.len() > full_before
    }

    /// Appends `range` to `out`. `None` if the pack is shorter.
    pub fn read(&self, range: Range<usize>, out: &mut Vec<u8>) -> Option<()> {
        let contents = self.contents.read();
        for (number, part) in split(range, self.segment_bytes) {
            let is_tail = number == contents.full_segments.len();
            let segment = if is_tail { &contents.tail } else { contents.full_segments.get(number)?.as_ref() };
            out.extend_from_slice(segment.get(part)?);
        }
        Some(())
    }

    /// Every segment, the last perhaps short.
    pub fn segments(&self) -> Vec<SharedSegment> {
        let contents = self.contents.read();
        let tail = (!contents.tail.is_empty()).then(|| SharedSegment(Arc::new(contents.tail.clone())));
        contents.full_segments.iter().cloned().chain(tail).collect()
    }

    /// Sends the full segments that have not been sent, unless another thread is at it.
    pub fn stream(&self, objects: &Arc<ObjectStore>) {
        let Some(mut upload) = self.upload.try_lock() else { return };
        // A put that cannot start is tried again, and reported, when the pack is stored.
        if let Upload::Waiting = *upload
            && let Ok(put) = objects.start_put(self.policy)
        {
            *upload = Upload::Streaming(Box::new(put));
        }
        let Upload::Streaming(put) = &mut *upload else { return };
        loop {
            let Some(segment) = self.contents.read().full_segments.get(put.segments_sent()).cloned() else {
                return;
            };
            put.send(segment.as_ref());
        }
    }
}
