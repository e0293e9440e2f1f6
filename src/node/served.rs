//! One served directory, and the fence that keeps earlier writers from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::listing::Survey;
use super::sessions::{ConnectionId, Session, Sessions};
use crate::device::node::Scope;
use crate::device::node::wire::Fault;
use crate::device::{Connector, Device, DeviceError, Label, LabelError};
use crate::meta::Root;

/// For the changes of an earlier session that are still on their way to the disk.
pub const DRAIN_DEADLINE: Duration = Duration::from_secs(15);
/// So that a disk that hangs does not come to hold all of the node's connections.
const MOST_RUNNING_REQUESTS: usize = 128;

pub struct Served {
    pub location: String,
    connector: Arc<dyn Connector>,
    device: Mutex<Option<Arc<dyn Device>>>,
    pub sessions: Sessions,
    /// Shared by changes while they run, and taken alone to begin a session.
    fence: RwLock<()>,
    /// That of the device's root record.
    promised_epoch: AtomicU32,
    pub survey: Mutex<Option<Arc<Survey>>>,
    running_requests: AtomicUsize,
}

/// Counts as a running request until it is dropped.
pub struct Turn<'a>(&'a AtomicUsize);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Served {
    pub fn new(location: &str, connector: Arc<dyn Connector>) -> Self {
        Self {
            location: location.into(),
            connector,
            device: Mutex::default(),
            sessions: Sessions::default(),
            fence: RwLock::default(),
            promised_epoch: AtomicU32::new(0),
            survey: Mutex::default(),
            running_requests: AtomicUsize::new(0),
        }
    }

    pub fn take_turn(&self) -> Result<Turn<'_>, Fault> {
        let (others, turn) =
            (self.running_requests.fetch_add(1, Ordering::Relaxed), Turn(&self.running_requests));
        if others < MOST_RUNNING_REQUESTS {
            Ok(turn)
        } else {
            Err(Fault::refused("its disk has too many requests waiting"))
        }
    }

    /// Whatever directory is at the location now.
    pub fn device(&self) -> Result<Arc<dyn Device>, DeviceError> {
        let mut held = self.device.try_lock_for(DRAIN_DEADLINE).ok_or(DeviceError::TimedOut)?;
        if let Some(device) = &*held {
            match device.check_location() {
                Err(DeviceError::Gone) => {
                    // They have its lock, which would keep it from being served if it came back.
                    drop(self.sessions.end_all());
                    *held = None;
                }
                checked => return checked.map(|()| device.clone()),
            }
        }
        Ok(held.insert(self.connector.connect(&self.location)?.into()).clone())
    }

    /// When this returns, no request of a session that it replaced can take effect.
    pub fn open(
        &self,
        holder: u64,
        scope: Scope,
        epoch: u32,
        connection: ConnectionId,
    ) -> Result<u64, Fault> {
        let session = Arc::new(Session::new(holder, scope, self.device()?));
        session.renew(connection, epoch);
        // First without the fence, so that whoever is refused holds up no one.
        self.sessions.check_room_for(&session)?;
        let fence = self.fence.try_write_for(DRAIN_DEADLINE).ok_or(DeviceError::TimedOut)?;
        session.renew(connection, epoch);
        self.sessions.check_room_for(&session)?;
        self.read_promise(&*session.device)?;
        if epoch > 0 {
            self.check_epoch(epoch)?;
        }
        let ended = self.sessions.admit(session.clone());
        drop((fence, ended));
        Ok(session.id)
    }

    /// Runs a change if its session still stands, and no later writer has been promised the device.
    pub fn behind_fence(
        &self,
        session: u64,
        epoch: u32,
        change: impl FnOnce(&Session) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let _fence = self.fence.read();
        self.check_epoch(epoch)?;
        change(&*self.sessions.find(session)?)
    }

    fn check_epoch(&self, epoch: u32) -> Result<(), Fault> {
        if epoch < self.promised_epoch.load(Ordering::Acquire) { Err(Fault::Superseded) } else { Ok(()) }
    }

    /// A record that cannot be read leaves the last promise standing.
    pub fn read_promise(&self, device: &dyn Device) -> Result<(), Fault> {
        let root = match Label::read(device) {
            Ok(label) => Root::read(device, label.pool),
            Err(LabelError::Absent) => Ok(None),
            Err(_) => return Ok(()),
        };
        let promised = match root {
            Ok(None) => 0,
            Ok(Some(Ok(root))) => root.promised_epoch,
            Ok(Some(Err(unknown))) if unknown.is_of_later_release() => {
                return Err(Fault::refused(unknown));
            }
            Ok(Some(Err(_))) | Err(_) => return Ok(()),
        };
        self.promised_epoch.store(promised, Ordering::Release);
        Ok(())
    }
}
