//! Decides how a commit makes an open pack's new bytes durable. Each way is equally safe.
//!
//! Staging is the quickest, but writes the bytes to each copy of the journal as well. Closing leaves a small
//! object. Growing does neither, and costs a round of syncs on the pack's devices.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;

use super::cover::Cover;
use super::packs::{Circumstances, Open};
use crate::device::Medium;
use crate::fs::data::{Base, Limits};
use crate::fs::namespace::InodeId;
use crate::locks::Mutex;
use crate::meta::RootStore;
use crate::object::{ObjectStore, Policy};

/// A stream that has been silent for this long has ended.
const MAX_SILENCE: Duration = Duration::from_secs(10);
/// No audit reads a prefix, so even the slowest stream's pack ends after this long.
const MAX_AGE: Duration = Duration::from_secs(3600);
const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(16).unwrap();

#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// A program waits for the commit.
    Fsync,
    Background,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Treatment {
    Stage,
    Close,
    /// The pack's unfinished object is synced, and only what does not fill a segment is staged.
    Grow,
}

pub struct Triage {
    objects: Arc<ObjectStore>,
    root: Arc<dyn RootStore>,
    limits: Limits,
    /// Files whose packs an fsync has closed. A file that is written to again after that is taken for a stream.
    closed_for: Mutex<LruCache<InodeId, ()>>,
}

impl Triage {
    pub fn new(base: &Base) -> Self {
        let closed_for = Mutex::new(LruCache::new(REMEMBERED_FILES));
        Self { objects: base.objects.clone(), root: base.root.clone(), limits: base.limits, closed_for }
    }

    /// Whether a policy's packs may have prefixes. A bucket allows none, as it takes an archive only as a whole.
    pub fn may_grow(&self, policy: &Policy) -> bool {
        let is_bucket =
            |device| self.objects.devices.slot_of(device).is_some_and(|slot| slot.medium == Medium::Bucket);
        let mut members = self.objects.topology().devices.iter().map(|device| device.id).collect::<Vec<_>>();
        members.retain(|device| policy.allows(*device));
        self.root.features().has_prefixes() && !members.into_iter().any(is_bucket)
    }

    /// With `is_slow`, the pack's devices are not worth a wait, so it is not grown.
    pub fn treat(&self, open: &Open, cover: &Cover, occasion: Occasion, is_slow: bool) -> Treatment {
        let (length, usual) = (open.pack.length(), self.limits.staged_bytes);
        let (new_bytes, has_prefix) = (length - cover.length(), cover.prefix.is_some());
        let is_worth_growing = match occasion {
            // An fsync mostly comes at the end of a file.
            Occasion::Fsync
                if (new_bytes > usual || has_prefix) && !is_slow && !self.goes_on_after_fsync(open) =>
            {
                return Treatment::Close;
            }
            Occasion::Fsync => new_bytes > usual || has_prefix && new_bytes >= usual / 4,
            Occasion::Background => length > usual && new_bytes >= usual / 32,
        };
        if is_worth_growing && !is_slow && self.may_grow(&open.pack.policy) {
            Treatment::Grow
        } else if new_bytes > usual {
            Treatment::Close
        } else {
            Treatment::Stage
        }
    }

    fn goes_on_after_fsync(&self, open: &Open) -> bool {
        open.file.is_some_and(|file| self.closed_for.lock().put(file, ()).is_some())
    }

    pub fn is_stale(&self, open: &Open) -> bool {
        open.grown_with.is_some_and(|then| {
            let now = Circumstances::of(&self.objects.devices);
            (now.arrivals, now.online) != (then.arrivals, then.online)
                || now.time > (open.last_append + MAX_SILENCE).min(then.time + MAX_AGE)
        })
    }
}
