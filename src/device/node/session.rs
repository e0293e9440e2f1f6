//! A client's hold on a node's device: its pooled connections, its retries and its lease.
//!
//! Once a request has been given up on, the session is over. The node lets the next one begin only
//! when nothing of this one can take effect any more.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hyper::body::Bytes;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use super::connection::explain;
use super::transport::{Answer, Connection, Endpoint};
use super::wire::{Call, Change, Fault, Operation};
use crate::clock::awake;
use crate::device::lease::keep_renewing;
use crate::device::{Deadlines, DeviceError, Holder};
use crate::fence;
use crate::locks::{Mutex, rank};

const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
const RENEWAL_DEADLINE: Duration = Duration::from_secs(3);
const OPEN_DEADLINE: Duration = Duration::from_secs(20);
/// How long a node may be silent before its session ends: long enough to outlast a short outage.
const MAX_SILENCE: Duration = Duration::from_secs(30);

pub struct Session {
    endpoint: Box<dyn Endpoint>,
    /// The session's id on the node, and its holder. `None` for a client that holds nothing, and only reads.
    hold: Option<(u64, Holder)>,
    idle: Mutex<Vec<Box<dyn Connection>>>,
    last_number: AtomicU64,
    /// When the node last renewed the session, by `awake`.
    last_heard: Mutex<Duration>,
    /// Why the session is over, once it is.
    ended: watch::Sender<Option<DeviceError>>,
    /// The lease ends with this connection, so a process that dies frees its devices at once.
    renewing: Mutex<Option<Box<dyn Connection>>, rank::DeviceRenewal>,
}

pub fn parse<T: DeserializeOwned>(answer: &[u8]) -> Result<T, DeviceError> {
    serde_json::from_slice(answer).map_err(|_| DeviceError::remote("its node's answer makes no sense"))
}

impl Session {
    pub fn for_reading(endpoint: Box<dyn Endpoint>) -> Self {
        Self {
            endpoint,
            hold: None,
            idle: Mutex::default(),
            last_number: AtomicU64::new(0),
            last_heard: Mutex::new(awake()),
            ended: watch::Sender::new(None),
            renewing: Mutex::default(),
        }
    }

    /// Opens a session as `holder_id`, which differs from `holder.id` and for each node address.
    pub fn open(
        endpoint: Box<dyn Endpoint>,
        holder: &Holder,
        holder_id: u64,
    ) -> Result<Arc<Self>, DeviceError> {
        let mut session = Self::for_reading(endpoint);
        let operation = Operation::Open { holder: holder_id, scope: holder.scope };
        let call = Call { session: None, epoch: holder.epoch(), operation };
        let answer = session.attempt(session.renewing.lock().take(), &call, Bytes::new(), OPEN_DEADLINE);
        let (connection, answer) = answer.map_err(|error| explain(&error))?;
        session.hold = Some((parse(&answer?)?, holder.clone()));
        session.renewing = Mutex::new(Some(connection));
        let session = Arc::new(session);
        session.note_heard();
        keep_renewing(&session, RENEWAL_INTERVAL, |session| session.check().is_ok(), Self::renew_or_give_up)
            .map_err(DeviceError::remote)?;
        Ok(session)
    }

    /// Ends the session. If it has ended before, the first reason stands, and is returned.
    pub fn end(&self, reason: DeviceError) -> DeviceError {
        self.ended.send_if_modified(|ended| ended.is_none() && ended.replace(reason.clone()).is_none());
        // A renewal that is under way drops its connection itself.
        drop(self.renewing.try_lock().and_then(|mut connection| connection.take()));
        self.check().err().unwrap_or(reason)
    }

    pub fn check(&self) -> Result<(), DeviceError> {
        self.ended.borrow().clone().map_or(Ok(()), Err)
    }

    pub fn silent_for(&self) -> Duration {
        let last_heard = *self.last_heard.lock();
        awake().saturating_sub(last_heard)
    }

    fn note_heard(&self) {
        let now = awake();
        *self.last_heard.lock() = now;
    }

    /// Returns the change's number.
    pub fn change(&self, change: Change, body: Bytes) -> Result<u64, DeviceError> {
        let number = self.last_number.fetch_add(1, Ordering::Relaxed) + 1;
        self.ask(Operation::Change { number, change }, body).map(|_| number)
    }

    pub fn ask(&self, operation: Operation, body: Bytes) -> Result<Vec<u8>, DeviceError> {
        let (call, started) = (self.call(operation), awake());
        let deadline =
            self.hold.as_ref().map_or(Deadlines::default(), |(_, holder)| holder.deadlines).longest();
        let mut pooled = self.idle.lock().pop().filter(|connection| !connection.is_stale());
        let mut has_failed = false;
        loop {
            self.check()?;
            match self.attempt(pooled.take(), &call, body.clone(), deadline) {
                Ok((connection, answer)) => {
                    self.idle.lock().push(connection);
                    return answer.map_err(|fault| self.note(fault));
                }
                Err(error) => {
                    let tries_again = match error.kind() {
                        // A timeout is retried, since the renewals decide when a silent node is given up.
                        ErrorKind::TimedOut => {
                            self.hold.is_some()
                                && awake() - started < deadline - RENEWAL_DEADLINE.min(deadline)
                        }
                        _ => !std::mem::replace(&mut has_failed, true),
                    };
                    if !tries_again {
                        let reason = explain(&error);
                        return Err(if fence::stands("giving up") { self.end(reason) } else { reason });
                    }
                }
            }
        }
    }

    fn call(&self, operation: Operation) -> Call {
        let epoch = self.hold.as_ref().map_or(0, |(_, holder)| holder.epoch());
        Call { session: self.hold.as_ref().map(|(id, _)| *id), epoch, operation }
    }

    fn note(&self, fault: Fault) -> DeviceError {
        if matches!(fault, Fault::SessionEnded | Fault::Superseded) {
            self.end(fault.into())
        } else {
            fault.into()
        }
    }

    fn attempt(
        &self,
        connection: Option<Box<dyn Connection>>,
        call: &Call,
        body: Bytes,
        deadline: Duration,
    ) -> io::Result<(Box<dyn Connection>, Answer)> {
        let mut connection = connection.map_or_else(|| self.endpoint.connect(), Ok)?;
        let answer = connection.exchange(call, body, deadline, self.ended.subscribe())?;
        Ok((connection, answer))
    }

    fn renew(&self) -> io::Result<()> {
        let mut kept = self.renewing.lock();
        let (connection, answer) =
            self.attempt(kept.take(), &self.call(Operation::Renew), Bytes::new(), RENEWAL_DEADLINE)?;
        if let Err(fault) = answer {
            self.end(fault.into());
        }
        *kept = self.check().is_ok().then_some(connection);
        Ok(())
    }

    /// Ends the session if the node is not running, or has been silent for too long.
    fn renew_or_give_up(&self) {
        match self.renew() {
            Ok(()) => self.note_heard(),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused || self.silent_for() > MAX_SILENCE => {
                self.end(explain(&error));
            }
            Err(_) => {}
        }
    }
}
