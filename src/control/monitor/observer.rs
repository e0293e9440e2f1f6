//! Takes the pool's status for the metrics and the page, seldom enough to cost a small share of the time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::admin::{Reporter, Status};
use crate::locks::{Mutex, rank};
use crate::pool::Pool;
use crate::replaceable::Replaceable;

/// In a shared pool a look walks the catalog, so the next one waits this many times as long as the look took.
const REST_FACTOR: u32 = 20;
const MIN_REST: Duration = Duration::from_millis(500);
const MAX_REST: Duration = Duration::from_secs(60);
const TRAFFIC_SAMPLES: usize = 6;

/// What the metrics and the page are made from, however often they are asked for.
pub struct Observer {
    pub pool: Arc<Replaceable<Pool>>,
    latest: Mutex<Option<Arc<Look>>, rank::Control>,
    /// Bytes read from and written to all devices so far, the oldest first.
    traffic: Mutex<VecDeque<(Instant, [u64; 2])>>,
}

pub struct Look {
    /// The pool's status, or why the metadata cannot be read.
    pub status: Result<Status, String>,
    ended: Instant,
    took: Duration,
    /// The shorter of this look's duration and the previous one's, since either may have waited for a hung
    /// device.
    cost: Duration,
}

impl Look {
    pub fn at(pool: &Pool, last: Option<&Self>) -> Self {
        let started = Instant::now();
        let status = Reporter::of(pool).status_without_files().map_err(|error| error.to_string());
        let took = if status.is_ok() { started.elapsed() } else { Duration::ZERO };
        Self {
            status,
            ended: Instant::now(),
            took,
            cost: last.map_or(Duration::ZERO, |last| last.took.min(took)),
        }
    }

    pub fn is_stale(&self) -> bool {
        self.ended.elapsed() > (REST_FACTOR * self.cost).clamp(MIN_REST, MAX_REST)
    }

    pub fn is_long_past(&self) -> bool {
        self.ended.elapsed() > 10 * (REST_FACTOR * self.cost).max(2 * MIN_REST)
    }
}

impl Observer {
    pub fn new(pool: Arc<Replaceable<Pool>>) -> Self {
        Self { pool, latest: Mutex::default(), traffic: Mutex::default() }
    }

    /// The latest look, or a new one if the latest is stale.
    pub fn look(&self) -> Arc<Look> {
        let mut latest = self.latest.lock();
        let stale = latest.take_if(|look| look.is_stale());
        latest.get_or_insert_with(|| Arc::new(Look::at(&self.pool.get(), stale.as_deref()))).clone()
    }

    pub fn sample_traffic(&self) {
        let pool = self.pool.get();
        let meters = || pool.parts().objects.devices.slots().map(|slot| &slot.meter);
        let bytes = [
            meters().map(|meter| meter.read_bytes()).sum(),
            meters().map(|meter| meter.written_bytes()).sum(),
        ];
        let mut traffic = self.traffic.lock();
        traffic.push_back((Instant::now(), bytes));
        if traffic.len() > TRAFFIC_SAMPLES {
            traffic.pop_front();
        }
    }

    /// Bytes read and written a second, over the last few samples.
    pub fn throughput(&self) -> [u64; 2] {
        let traffic = self.traffic.lock();
        let Some(((then, before), (now, after))) = traffic.front().zip(traffic.back()) else { return [0; 2] };
        let seconds = (*now - *then).as_secs_f64().max(1.0);
        [0, 1].map(|way| (after[way].saturating_sub(before[way]) as f64 / seconds) as u64)
    }
}
