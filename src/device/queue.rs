//! A bounded queue of requests for one device, and the threads that serve it.
//!
//! Only these threads touch a device, so a caller can give up on one that hangs.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

// flume sleeps at once where crossbeam would spin, and so take the CPU from the thread that it waits for.
use flume::Sender;

const MAX_WAITING_REQUESTS: usize = 1024;

type Request = Box<dyn FnOnce() + Send>;

pub struct Queue {
    /// `None` when requests run on the caller's thread.
    requests: Option<Sender<Request>>,
    unfinished: Arc<AtomicUsize>,
}

impl Queue {
    pub fn new(workers: usize) -> std::io::Result<Self> {
        let unfinished = Arc::new(AtomicUsize::new(0));
        let (sender, receiver) = flume::bounded::<Request>(MAX_WAITING_REQUESTS);
        for _ in 0..workers {
            let (receiver, unfinished) = (receiver.clone(), unfinished.clone());
            std::thread::Builder::new().name("device".into()).spawn(move || {
                for request in receiver {
                    // The panic has been logged, and the caller sees a request that never answers.
                    let _ = catch_unwind(AssertUnwindSafe(request));
                    unfinished.fetch_sub(1, Ordering::AcqRel);
                }
            })?;
        }
        Ok(Self { requests: (workers > 0).then_some(sender), unfinished })
    }

    /// Returns false, without running the request, when the queue is full.
    #[must_use]
    pub fn submit(&self, request: impl FnOnce() + Send + 'static) -> bool {
        let Some(requests) = &self.requests else {
            request();
            return true;
        };
        self.unfinished.fetch_add(1, Ordering::AcqRel);
        let accepted = requests.try_send(Box::new(request)).is_ok();
        if !accepted {
            self.unfinished.fetch_sub(1, Ordering::AcqRel);
        }
        accepted
    }

    pub fn is_idle(&self) -> bool {
        self.unfinished.load(Ordering::Acquire) == 0
    }
}
