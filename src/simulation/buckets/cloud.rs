//! The network between the hosts and the buckets. It decides the fate of each message, counts them, and
//! watches for writers that go on after they have been replaced.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::server::{Server, refusal};
use super::{MINUTE, SECOND, some_time};
use crate::clock::sleep;
use crate::device::bucket::service::{Answer, Failure, Request, Service};
use crate::stage::{self, Process};

const TIMEOUT: Duration = MINUTE;
/// The longest delay in each direction, under which a slow request is still answered in time.
const MAX_DELAY: Duration = Duration::from_secs(29);
/// A writer that has been replaced may still have a listing on its way, and then a deletion of markers.
const MAX_OVERLAP: Duration = Duration::from_secs(180);

/// What happened how often.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tally {
    pub faults: u64,
    pub events: BTreeMap<&'static str, u64>,
    /// A hash of each request and its time.
    pub digest: u64,
}

#[derive(Clone)]
pub struct Cloud(Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    pub servers: Vec<Server>,
    /// One request in `odds` meets a fault. Zero means that none does.
    pub odds: u32,
    /// Until when a host cannot reach a bucket.
    pub partitions: BTreeMap<(usize, usize), Duration>,
    pub tally: Tally,
    /// The changes that are still on their way, by when they land.
    in_flight: BTreeMap<(Duration, u64), (usize, Request)>,
    /// When each connection first listed the markers. These times order the leases.
    leased_at: BTreeMap<u64, Duration>,
    /// For each bucket: the latest lease under which it was changed, that lease's process, and the time of
    /// its first change.
    latest: BTreeMap<usize, (Duration, Process, Duration)>,
    /// The connection that each process has made last.
    last_connections: BTreeMap<Process, u64>,
    serial: u64,
}

/// One connection of one process to one bucket.
pub struct Connection {
    cloud: Cloud,
    id: u64,
    process: Process,
    host: usize,
    bucket: usize,
}

#[derive(Clone, Copy, Debug)]
enum Fate {
    Prompt,
    Slow,
    Throttled,
    Repeated,
    Lost,
    Late,
    AnswerLost,
}

impl Tally {
    pub fn count(&mut self, event: &'static str) {
        *self.events.entry(event).or_default() += 1;
    }

    pub fn count_fault(&mut self, fault: &'static str) {
        self.faults += 1;
        self.count(fault);
    }

    pub fn of(&self, event: &str) -> u64 {
        self.events.get(event).copied().unwrap_or_default()
    }

    pub fn requests(&self) -> u64 {
        ["PUT", "LIST", "GET", "HEAD", "DELETE"].iter().map(|method| self.of(method)).sum()
    }

    pub fn add(&mut self, other: &Self) {
        other.events.iter().for_each(|(event, count)| *self.events.entry(event).or_default() += count);
        (self.faults, self.digest) = (self.faults + other.faults, self.digest ^ other.digest);
    }
}

impl Cloud {
    pub fn new(buckets: usize) -> Self {
        Self(Arc::new(Mutex::new(State {
            servers: (0..buckets).map(|_| Server::new()).collect(),
            ..State::default()
        })))
    }

    /// Applies the late requests that are due, and returns the state. Do not sleep while holding it.
    pub fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.0.lock();
        while let Some(next) = state.in_flight.first_entry().filter(|next| next.key().0 <= stage::now()) {
            let ((time, _), (bucket, request)) = next.remove_entry();
            trace!("bucket {bucket}: {:?} has landed at {time:.3?}", describe(&request));
            let _ = state.servers[bucket].apply(&request, time);
        }
        state
    }

    pub fn connect(&self, process: Process, host: usize, bucket: usize) -> Connection {
        let mut state = self.state();
        state.serial += 1;
        let id = state.serial;
        state.last_connections.insert(process, id);
        Connection { cloud: self.clone(), id, process, host, bucket }
    }

    /// When the lease of the caller's last connection began.
    pub fn own_lease(&self) -> Duration {
        let state = self.state();
        state.leased_at[&state.last_connections[&Process::current().unwrap()]]
    }

    /// Ends all faults. Returns how long it takes until the last message has landed.
    pub fn calm(&self) -> Duration {
        let mut state = self.state();
        (state.odds, state.partitions) = (0, BTreeMap::new());
        state.servers.iter_mut().for_each(|server| server.quota_bytes = None);
        state.in_flight.keys().last().map_or(Duration::ZERO, |(time, _)| *time - stage::now())
    }
}

fn describe(request: &Request) -> (&'static str, &str, usize) {
    match request {
        Request::Put(key, bytes) => ("PUT", key, bytes.len()),
        Request::Get(key, _) => ("GET", key, 0),
        Request::Head(key) => ("HEAD", key, 0),
        Request::Delete(key) => ("DELETE", key, 0),
        Request::List(query) => ("LIST", &query.start, 0),
    }
}

fn is_change(request: &Request) -> bool {
    matches!(request, Request::Put(..) | Request::Delete(_))
}

impl Connection {
    /// Counts a request as it leaves, and draws its fate.
    fn dispatch(&self, request: &Request) -> Fate {
        let (state, now) = (&mut *self.cloud.state(), stage::now());
        let (method, key, bytes) = describe(request);
        let mut hasher = DefaultHasher::new();
        (state.tally.digest, now, self.id, method, key, bytes).hash(&mut hasher);
        state.tally.digest = hasher.finish();
        state.tally.count(method);
        *state.tally.events.entry("bytes sent").or_default() += bytes as u64;
        if method == "PUT" && key.starts_with("holders/") {
            state.tally.count("markers");
        }
        if is_change(request) && !key.starts_with("holders/") && !key.starts_with("reserve/") {
            self.watch_for_overlap(state, now);
        }
        if state.partitions.get(&(self.host, self.bucket)).is_some_and(|until| now < *until) {
            return if fastrand::u8(..4) == 0 { Fate::AnswerLost } else { Fate::Lost };
        }
        if state.odds == 0 || fastrand::u32(..state.odds) > 0 {
            return Fate::Prompt;
        }
        let (fate, name) = match fastrand::u8(..6) {
            0 => (Fate::Throttled, "throttled requests"),
            1 => (Fate::Lost, "lost requests"),
            2 => (Fate::AnswerLost, "lost answers"),
            3 if is_change(request) => (Fate::Repeated, "repeated requests"),
            4 if is_change(request) => (Fate::Late, "late requests"),
            _ => (Fate::Slow, "slow requests"),
        };
        state.tally.count_fault(name);
        fate
    }

    fn watch_for_overlap(&self, state: &mut State, now: Duration) {
        let leased_at = *state.leased_at.get(&self.id).expect("a change was sent without a lease");
        match state.latest.get(&self.bucket) {
            Some(&(latest, process, since)) if latest >= leased_at => assert!(
                process == self.process || now < since + MAX_OVERLAP,
                "two writers: a change was sent long after another had taken over"
            ),
            _ => drop(state.latest.insert(self.bucket, (leased_at, self.process, now))),
        }
    }

    fn deliver(&self, request: &Request) -> Result<Answer, Failure> {
        let (mut state, now) = (self.cloud.state(), stage::now());
        if matches!(request, Request::List(query) if query.start == "holders/") {
            state.leased_at.entry(self.id).or_insert(now);
        }
        state.servers[self.bucket].apply(request, now)
    }

    fn deliver_later(&self, request: &Request) {
        let (mut state, delay) = (self.cloud.state(), some_time(20 * MINUTE).max(some_time(3 * MINUTE)));
        state.serial += 1;
        let when = (stage::now() + delay, state.serial);
        state.in_flight.insert(when, (self.bucket, request.clone()));
    }
}

impl Service for Connection {
    fn send(&self, requests: &[Request]) -> Vec<Result<Answer, Failure>> {
        if self.process.is_dead() {
            return requests.iter().map(|_| Err(Failure::Unusable("the process has died".into()))).collect();
        }
        let fates: Vec<_> = requests.iter().map(|request| self.dispatch(request)).collect();
        let is_slow = fates.iter().any(|fate| matches!(fate, Fate::Slow));
        let travel = || sleep(if is_slow { MAX_DELAY } else { SECOND / 25 }.mul_f64(fastrand::f64()));
        let unanswered = || Err(Failure::Unanswered("a simulated fault".into()));
        travel();
        let meet = |(request, fate): (&Request, Fate)| {
            let outcome = match fate {
                Fate::Prompt | Fate::Slow | Fate::Repeated => self.deliver(request),
                Fate::Throttled => Err(refusal(503, "SlowDown")),
                Fate::Lost | Fate::Late => unanswered(),
                Fate::AnswerLost => self.deliver(request).map_or_else(|_| unanswered(), |_| unanswered()),
            };
            if matches!(fate, Fate::Repeated | Fate::Late) {
                self.deliver_later(request);
            }
            let (Self { process, bucket, .. }, error) = (self, outcome.as_ref().err());
            trace!("{process:?} to bucket {bucket}: {:?} {fate:?} {error:?}", describe(request));
            outcome
        };
        let outcomes: Vec<_> = requests.iter().zip(fates).map(meet).collect();
        // A broken connection shows at once, and silence only at the timeout.
        if outcomes.iter().any(|outcome| matches!(outcome, Err(Failure::Unanswered(_))))
            && fastrand::u8(..3) == 0
        {
            sleep(TIMEOUT);
        } else {
            travel();
        }
        outcomes
    }
}
