//! Plans the reads of a stretch of a file at once, which spares a stream most of its queries.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::fs::read::{Plan, plan};
use crate::fs::{Filesystem, FsError, InodeId, schema};

const LIFETIME: Duration = Duration::from_secs(1);
const MAX_BYTES: u64 = 256 << 20;
const MAX_EXTENTS: usize = 3;
const MAX_FILES: NonZeroUsize = NonZeroUsize::new(64).unwrap();

struct Window {
    start: u64,
    plan: Plan,
    /// The store's version and the count of `forgettings` from before it was planned.
    valid_at: (u64, u64),
    expires: Duration,
}

pub struct Windows {
    by_file: LruCache<InodeId, Window>,
    forgettings: u64,
}

impl Default for Windows {
    fn default() -> Self {
        Self { by_file: LruCache::new(MAX_FILES), forgettings: 0 }
    }
}

impl Window {
    fn plan_for(&self, offset: u64, length: usize) -> Option<Plan> {
        let start = usize::try_from(offset.checked_sub(self.start)?).ok()?;
        self.plan.cut_to(start..start.checked_add(length)?)
    }
}

impl Filesystem {
    pub(in crate::fs) fn forget_windows(&self) {
        self.sharing.as_ref().inspect(|sharing| sharing.windows.lock().forgettings += 1);
    }

    /// `None` if the read has to be planned by itself.
    pub(in crate::fs) fn plan_from_window(&self, id: InodeId, offset: u64, length: usize) -> Option<Plan> {
        let (windows, now) = (&self.sharing.as_ref()?.windows, self.objects.devices.clock().elapsed());
        let valid_at = (self.meta.version(), windows.lock().forgettings);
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
        let planned = self.view_of(id, |view, id| {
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
