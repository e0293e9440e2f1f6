//! The deadline of requests over HTTP. It is on progress, so a request may take any time while its bytes move.
//!
//! An upload's progress shows only as buffers take its bytes. The last of those then drain unseen, which on a
//! slow link takes minutes, so an upload gets time for that on top of the timeout.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use crate::clock::awake;
use crate::device::note_progress;
use crate::locks::Mutex;

/// What the kernel and a proxy may hold of an upload.
const MAX_BUFFERED_BYTES: usize = 8 << 20;
/// The fate of a shorter upload says nothing of the link's speed.
const MIN_TELLING_BYTES: usize = 64 << 10;
const MAX_DOUBLINGS: u32 = 8;
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

tokio::task_local!(static CURRENT: Arc<Transfer>);

/// How often the time for draining is doubled. Uploads that fit into the buffers show their speed only by timing
/// out, so it outlasts a connection.
#[derive(Default)]
pub struct Slowness(AtomicU32);

/// The requests that one caller waits for.
pub struct Transfer {
    started: Duration,
    progress: Mutex<Progress>,
}

#[derive(Clone, Copy)]
struct Progress {
    at: Duration,
    sent_bytes: usize,
}

impl Transfer {
    /// The transfer that the calling task works for.
    pub fn current() -> Option<Arc<Self>> {
        CURRENT.try_with(Arc::clone).ok()
    }

    /// Notes that bytes have arrived, or that `sent_bytes` have left.
    pub fn advance(&self, sent_bytes: usize) {
        let (at, mut progress) = (awake(), self.progress.lock());
        *progress = Progress { at, sent_bytes: progress.sent_bytes + sent_bytes };
    }

    /// When the buffers should be empty: at the speed so far, or at a guess if that gives more time.
    fn drained_at(&self, timeout: Duration, slowness: &Slowness) -> Duration {
        let Progress { at, sent_bytes } = *self.progress.lock();
        let buffered = sent_bytes.min(MAX_BUFFERED_BYTES) as f64;
        let guessed =
            timeout.mul_f64(buffered / MAX_BUFFERED_BYTES as f64) * (1 << slowness.0.load(Ordering::Relaxed));
        let measured =
            at.saturating_sub(self.started).mul_f64(buffered / sent_bytes.max(MIN_TELLING_BYTES) as f64);
        at + guessed.max(measured)
    }

    /// Runs `requests` on the calling thread. Returns `None` once they have made no progress for `timeout`.
    pub async fn watch<T>(
        timeout: Duration,
        slowness: &Slowness,
        requests: impl Future<Output = T>,
    ) -> Option<T> {
        let started = awake();
        let transfer =
            Arc::new(Self { started, progress: Mutex::new(Progress { at: started, sent_bytes: 0 }) });
        let (mut requests, mut checked) =
            (std::pin::pin!(CURRENT.scope(transfer.clone(), requests)), started);
        let outcome = loop {
            if let Ok(outcome) = tokio::time::timeout(CHECK_INTERVAL, &mut requests).await {
                break Some(outcome);
            }
            let (now, drained_at) = (awake(), transfer.drained_at(timeout, slowness));
            if drained_at >= std::mem::replace(&mut checked, now) {
                note_progress();
            } else if now > drained_at + timeout {
                break None;
            }
        };
        if transfer.progress.lock().sent_bytes >= MIN_TELLING_BYTES {
            let doublings = slowness.0.load(Ordering::Relaxed);
            if outcome.is_none() {
                slowness.0.store(MAX_DOUBLINGS.min(doublings + 2), Ordering::Relaxed);
            } else if awake() - started < timeout / 8 {
                slowness.0.store(doublings.saturating_sub(1), Ordering::Relaxed);
            }
        }
        outcome
    }
}
