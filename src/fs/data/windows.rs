//! Plans the reads of a stretch of a file at once, which spares a stream most of its queries.
//!
//! A plan is used for at most a second, and only while the rows' version is unchanged.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;

use super::PlanCache;
use super::plan::{Plan, plan};
use crate::fs::FsError;
use crate::fs::namespace::{InodeId, Namespace, schema};
use crate::locks::Mutex;

const LIFETIME: Duration = Duration::from_secs(1);
const MAX_BYTES: u64 = 256 << 20;
const MAX_EXTENTS: usize = 3;
const MAX_FILES: NonZeroUsize = NonZeroUsize::new(64).unwrap();

struct Window {
    start: u64,
    plan: Plan,
    /// The store's version and the cache's generation from before the window was planned.
    valid_at: (u64, u64),
    expires: Duration,
}

pub struct Windows {
    namespace: Arc<Namespace>,
    cached: Mutex<Cached>,
}

struct Cached {
    by_file: LruCache<InodeId, Window>,
    /// Grows each time that all windows are to be forgotten.
    generation: u64,
}

impl Windows {
    pub fn new(namespace: Arc<Namespace>) -> Self {
        Self { namespace, cached: Mutex::new(Cached { by_file: LruCache::new(MAX_FILES), generation: 0 }) }
    }
}

impl Window {
    fn plan_for(&self, offset: u64, length: usize) -> Option<Plan> {
        let start = usize::try_from(offset.checked_sub(self.start)?).ok()?;
        self.plan.cut_to(start..start.checked_add(length)?)
    }
}

impl PlanCache for Windows {
    fn forget(&self) {
        self.cached.lock().generation += 1;
    }

    /// Another mount may have moved the archives, which only the first failure shows.
    fn retries(&self) -> usize {
        1
    }

    fn plan(&self, id: InodeId, offset: u64, length: usize) -> Option<Plan> {
        let (windows, now) = (&self.cached, self.namespace.clock().elapsed());
        let valid_at = (self.namespace.version(), windows.lock().generation);
        let is_valid = |window: &&Window| window.valid_at == valid_at && now < window.expires;
        let known = windows
            .lock()
            .by_file
            .get(&id)
            .filter(is_valid)
            .and_then(|window| window.plan_for(offset, length));
        // A short read is of a small file, or of a page here and there.
        if known.is_some() || length < 128 << 10 {
            return known;
        }
        let planned = self.namespace.view_of(id, |view, id| {
            let ahead = schema::extents(id).page(view, &offset, MAX_EXTENTS)?;
            let reach =
                ahead.get(MAX_EXTENTS - 1).map_or(MAX_BYTES, |(start, _)| MAX_BYTES.min(start - offset));
            Ok::<_, FsError>((reach >= length as u64).then(|| plan(view, id, offset, reach)))
        });
        let window = Window { start: offset, plan: planned.ok()??.ok()?, valid_at, expires: now + LIFETIME };
        let plan = window.plan_for(offset, length);
        windows.lock().by_file.put(id, window);
        plan
    }
}
