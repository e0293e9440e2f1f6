//! The deadline of requests over HTTP. It is on progress, so a request may take any time while its bytes move.
//!
//! An upload's progress shows only as buffers take its bytes. The buffers then drain unseen, which on a slow
//! link takes minutes, so an upload gets time to drain on top of the timeout.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use crate::clock::awake;
use crate::device::note_progress;
use crate::locks::Mutex;

/// What the kernel and a proxy may hold of an upload.
const MAX_BUFFERED_BYTES: usize = 8 << 20;
/// The fate of a shorter upload says nothing of the link's speed.
pub const MIN_TELLING_BYTES: usize = 64 << 10;
const MAX_DOUBLINGS: u32 = 8;
/// Enough for the full buffers of a dozen uploads that share 2 Mbit/s.
const MAX_DRAIN_TIME: Duration = Duration::from_secs(600);
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

tokio::task_local!(static CURRENT: Arc<Transfer>);

/// How often the time for draining is doubled for one service. Uploads that fit into the buffers show their
/// speed only by timing out, so the count outlasts a connection.
#[derive(Default)]
pub struct Slowness(AtomicU32);

/// One connection's way to its service.
pub struct Line {
    pub timeout: Duration,
    slowness: Arc<Slowness>,
    has_timed_out: AtomicBool,
}

/// The requests that one caller waits for.
pub struct Transfer {
    progress: Mutex<Progress>,
}

#[derive(Clone, Copy)]
struct Progress {
    at: Duration,
    sent_bytes: usize,
    is_answered: bool,
}

impl Transfer {
    /// The transfer that the calling task works for.
    pub fn current() -> Option<Arc<Self>> {
        CURRENT.try_with(Arc::clone).ok()
    }

    /// Notes that `sent_bytes` have left, or with zero that bytes have arrived.
    pub fn advance(&self, sent_bytes: usize) {
        let (at, mut progress) = (awake(), self.progress.lock());
        let is_answered = progress.is_answered || sent_bytes == 0;
        *progress = Progress { at, sent_bytes: progress.sent_bytes + sent_bytes, is_answered };
    }
}

impl Progress {
    /// Buffers take a short upload even if nobody is reading.
    fn has_moved(self) -> bool {
        self.is_answered || self.sent_bytes >= MIN_TELLING_BYTES
    }

    /// How long the buffers may need to empty: at the speed since `started`, or at a guess if that gives more time.
    fn drain_time(self, started: Duration, timeout: Duration, doublings: u32) -> Duration {
        let buffered = self.sent_bytes.min(MAX_BUFFERED_BYTES) as f64;
        let guessed = timeout.mul_f64(buffered / MAX_BUFFERED_BYTES as f64) * (1 << doublings);
        let measured =
            self.at.saturating_sub(started).mul_f64(buffered / self.sent_bytes.max(MIN_TELLING_BYTES) as f64);
        guessed.max(measured).min(MAX_DRAIN_TIME)
    }
}

impl Line {
    pub fn new(timeout: Duration, slowness: Arc<Slowness>) -> Self {
        Self { timeout, slowness, has_timed_out: false.into() }
    }

    /// Runs `requests` on the calling thread. Returns `None` once they have made no progress for the timeout.
    ///
    /// Filling the buffers of a hung service again would pass for progress. So a long upload comes with a
    /// `greeting`, a short request that after a timeout must be answered first.
    pub async fn carry<T>(
        &self,
        greeting: Option<impl Future>,
        requests: impl Future<Output = T>,
    ) -> Option<T> {
        if let Some(greeting) = greeting.filter(|_| self.has_timed_out.load(Ordering::Relaxed)) {
            self.watch(greeting).await?;
        }
        self.watch(requests).await
    }

    async fn watch<T>(&self, requests: impl Future<Output = T>) -> Option<T> {
        let (started, Slowness(slowness)) = (awake(), &*self.slowness);
        // Uploads that time out together have made the same guess, and so correct it only once.
        let doublings = slowness.load(Ordering::Relaxed);
        let progress = Progress { at: started, sent_bytes: 0, is_answered: false };
        let transfer = Arc::new(Transfer { progress: Mutex::new(progress) });
        let (mut requests, mut checked) =
            (std::pin::pin!(CURRENT.scope(transfer.clone(), requests)), started);
        let outcome = loop {
            if let Ok(outcome) = tokio::time::timeout(CHECK_INTERVAL, &mut requests).await {
                break Some(outcome);
            }
            let (now, progress) = (awake(), *transfer.progress.lock());
            let drained_at = progress.at + progress.drain_time(started, self.timeout, doublings);
            if drained_at >= std::mem::replace(&mut checked, now) && progress.has_moved() {
                note_progress();
            } else if now > drained_at + self.timeout {
                break None;
            }
        };
        self.has_timed_out.store(outcome.is_none(), Ordering::Relaxed);
        if transfer.progress.lock().sent_bytes >= MIN_TELLING_BYTES {
            if outcome.is_none() {
                slowness.fetch_max(MAX_DOUBLINGS.min(doublings + 2), Ordering::Relaxed);
            } else if awake() - started < self.timeout / 8 {
                slowness.fetch_min(doublings.saturating_sub(1), Ordering::Relaxed);
            }
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;
    use crate::device::{Lane, Medium, Queue};

    const TIMEOUT: Duration = Duration::from_millis(200);

    fn run<T>(work: impl Future<Output = T>) -> T {
        tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(work)
    }

    /// A request to a hung service, of which buffers take `bytes`.
    async fn hang(bytes: usize) {
        Transfer::current().filter(|_| bytes > 0).inspect(|transfer| transfer.advance(bytes));
        std::future::pending().await
    }

    #[test]
    fn trying_a_hung_service_again_is_no_progress() {
        let (queue, (tell, told)) = (Arc::new(Queue::new(1, Medium::Bucket).unwrap()), flume::bounded(1));
        let own = queue.clone();
        assert!(queue.submit(Lane::Prompt, move || {
            let line = Line::new(TIMEOUT, Arc::default());
            for bytes in [0, 0, 100, MIN_TELLING_BYTES] {
                run(line.carry((bytes >= MIN_TELLING_BYTES).then(|| hang(0)), hang(bytes)));
            }
            tell.send(own.stalled_for()).unwrap();
        }));
        assert!(told.recv().unwrap() >= 4 * TIMEOUT);
    }

    #[test]
    fn uploads_that_time_out_together_add_time_once_and_never_past_the_cap() {
        let line = Line::new(TIMEOUT, Arc::default());
        run(join_all([(); 4].map(|()| line.watch(hang(MIN_TELLING_BYTES)))));
        assert_eq!(line.slowness.0.load(Ordering::Relaxed), 2);
        let full = Progress { at: Duration::ZERO, sent_bytes: MAX_BUFFERED_BYTES, is_answered: false };
        let longest = full.drain_time(Duration::ZERO, Duration::from_secs(60), MAX_DOUBLINGS);
        assert_eq!(longest, MAX_DRAIN_TIME);
    }
}
