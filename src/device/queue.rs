//! A bounded queue of requests for one device, and the threads that serve it.
//!
//! Only these threads touch a device, so a caller can give up on one that hangs.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

// flume sleeps at once where crossbeam would spin, and so take the CPU from the thread that it waits for.
use flume::{Receiver, Sender};

use super::Medium;
use crate::clock::awake;

const MAX_WAITING_REQUESTS: usize = 1 << 14;
/// A disk must get a stream's requests in their order, or it waits a revolution for each sector that it has
/// passed. Over a network several at once hide the round trips.
const BULK_THREADS_ON_A_DISK: usize = 1;
const BULK_THREADS_ELSEWHERE: usize = 4;
const IDLE: u64 = u64::MAX;

type Request = Box<dyn FnOnce() + Send>;

/// Each lane has threads of its own, so a small request never waits behind a long run of large ones.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    /// Small requests, of which a hard disk serves more in a second the more it has to choose from.
    Prompt,
    /// The reads and writes of streams, in their order.
    Bulk,
}

pub struct Queue {
    /// `None` when requests run on the caller's thread.
    lanes: Option<[ThreadPool; 2]>,
}

/// The threads of one lane. They are started as they are needed.
struct ThreadPool {
    sender: Sender<Request>,
    receiver: Receiver<Request>,
    unfinished: Arc<AtomicUsize>,
    started: AtomicUsize,
    progress: Box<[Progress]>,
}

/// When a thread's request began or last got on, in milliseconds of `awake`; or `IDLE`.
type Progress = Arc<AtomicU64>;

thread_local!(static OWN_PROGRESS: OnceCell<Progress> = const { OnceCell::new() });

/// Tells that a long request is getting on, so that its deadline starts over.
pub fn note_progress() {
    OWN_PROGRESS.with(|own| own.get().map(|own| own.store(awake().as_millis() as u64, Ordering::Relaxed)));
}

impl ThreadPool {
    fn new(max_threads: usize) -> std::io::Result<Self> {
        let (sender, receiver) = flume::bounded(MAX_WAITING_REQUESTS);
        let progress = (0..max_threads).map(|_| Arc::new(IDLE.into())).collect();
        let threads = Self { sender, receiver, unfinished: Arc::default(), started: 1.into(), progress };
        threads.start_thread(0).map(|()| threads)
    }

    fn start_thread(&self, number: usize) -> std::io::Result<()> {
        let (receiver, unfinished) = (self.receiver.clone(), self.unfinished.clone());
        let progress = self.progress[number].clone();
        let serve = move || {
            OWN_PROGRESS.with(|own| _ = own.set(progress.clone()));
            for request in receiver {
                note_progress();
                // The panic has been logged, and the request's caller gets an error.
                let _ = catch_unwind(AssertUnwindSafe(request));
                progress.store(IDLE, Ordering::Relaxed);
                unfinished.fetch_sub(1, Ordering::AcqRel);
            }
        };
        std::thread::Builder::new().name("device".into()).spawn(serve).map(drop)
    }

    fn submit(&self, request: Request) -> bool {
        let wanted = (self.unfinished.fetch_add(1, Ordering::AcqRel) + 1).min(self.progress.len());
        if self.sender.try_send(request).is_err() {
            self.unfinished.fetch_sub(1, Ordering::AcqRel);
            return false;
        }
        let one_more = |started| (started < wanted).then_some(started + 1);
        if let Ok(number) = self.started.fetch_update(Ordering::AcqRel, Ordering::Acquire, one_more) {
            // Without this thread the others serve the request, only later.
            let _ = self.start_thread(number);
        }
        true
    }
}

impl Queue {
    /// With zero `max_threads` for a lane, requests run on the caller's thread.
    pub fn new(max_threads: usize, medium: Medium) -> std::io::Result<Self> {
        let bulk = if medium == Medium::Directory { BULK_THREADS_ON_A_DISK } else { BULK_THREADS_ELSEWHERE };
        let lanes = || Ok([ThreadPool::new(max_threads)?, ThreadPool::new(max_threads.min(bulk))?]);
        (max_threads > 0).then(lanes).transpose().map(|lanes| Self { lanes })
    }

    /// Returns false, without running the request, when the queue is full.
    #[must_use]
    pub fn submit(&self, lane: Lane, request: impl FnOnce() + Send + 'static) -> bool {
        let Some(lanes) = &self.lanes else {
            request();
            return true;
        };
        lanes[lane as usize].submit(Box::new(request))
    }

    pub fn is_idle(&self) -> bool {
        self.lanes.iter().flatten().all(|threads| threads.unfinished.load(Ordering::Acquire) == 0)
    }

    /// The longest time for which a running request has made no progress.
    pub fn stalled_for(&self) -> Duration {
        let threads = self
            .lanes
            .iter()
            .flatten()
            .flat_map(|threads| &threads.progress[..threads.started.load(Ordering::Relaxed)]);
        match threads.map(|progress| progress.load(Ordering::Relaxed)).min() {
            None | Some(IDLE) => Duration::ZERO,
            Some(oldest) => awake().saturating_sub(Duration::from_millis(oldest)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prompt_request_passes_bulk_ones_that_hang_and_the_stall_shows_until_they_end() {
        let (queue, (release, hang)) = (Queue::new(8, Medium::Node).unwrap(), flume::bounded::<()>(0));
        for _ in 0..3 * BULK_THREADS_ELSEWHERE {
            let hang = hang.clone();
            assert!(queue.submit(Lane::Bulk, move || _ = hang.recv()));
        }
        let (answer, answered) = flume::bounded(1);
        assert!(queue.submit(Lane::Prompt, move || answer.send(()).unwrap()));
        answered.recv_timeout(Duration::from_secs(60)).unwrap();
        let holds_soon = |holds: &dyn Fn() -> bool| {
            (0..6000).any(|_| {
                std::thread::sleep(Duration::from_millis(10));
                holds()
            })
        };
        assert!(holds_soon(&|| queue.stalled_for() > Duration::from_millis(30)));
        drop(release);
        assert!(holds_soon(&|| queue.is_idle()));
        assert_eq!(queue.stalled_for(), Duration::ZERO);
    }
}
