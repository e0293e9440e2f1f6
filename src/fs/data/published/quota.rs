//! Tells how much more a file may take under its quotas, with few queries.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use crate::fs::FsError;
use crate::fs::namespace::{Inode, InodeId, Namespace, extents, reservations, usage};
use crate::locks::Mutex;
use crate::meta::Freshness;

const MAX_FILES: usize = 4096;

pub struct Rooms {
    namespace: Arc<Namespace>,
    /// The rows' version, and the room of each file that was asked about in it.
    known: Mutex<(u64, HashMap<InodeId, Option<u64>>)>,
}

impl Rooms {
    pub fn new(namespace: Arc<Namespace>) -> Self {
        Self { namespace, known: Mutex::default() }
    }

    /// `None` without a limit. Fails if the file's volume is frozen.
    pub fn for_file(&self, id: InodeId) -> Result<Option<u64>, FsError> {
        let (version, known) = (self.namespace.version(), self.known.lock());
        if let Some(room) = known.1.get(&id).filter(|_| known.0 == version) {
            return Ok(*room);
        }
        drop(known);
        let room = self
            .namespace
            .view_as(Freshness::Rough, |view| usage::room_for(view, &Inode::load_file(view, id)?))?;
        let mut known = self.known.lock();
        if known.0 != version || known.1.len() >= MAX_FILES {
            *known = (version, HashMap::new());
        }
        known.1.insert(id, room);
        Ok(room)
    }

    /// Fails unless the holes within `range` fit. Bytes that replace others, or that are reserved, take no more.
    pub fn check_write(&self, id: InodeId, range: Range<u64>) -> Result<(), FsError> {
        self.namespace.view(|view| {
            let inode = Inode::load_file(view, id)?;
            let replaced = extents::within(view, id, &(range.start..range.end.min(inode.size)))?;
            let paid = replaced.iter().map(|(_, extent)| extent.length).sum::<u64>()
                + reservations::bytes_within(view, (id, &inode), &range)?;
            let growth = (range.end - range.start).saturating_sub(paid);
            let fits = usage::room_for(view, &inode)?.is_none_or(|room| growth <= room);
            if fits { Ok(()) } else { Err(FsError::QuotaExceeded) }
        })
    }
}
