//! One served directory, and the fence that keeps earlier writers from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

use super::listing::Summary;
use super::sessions::{ConnectionId, Session, Sessions};
use crate::device::node::Scope;
use crate::device::node::wire::Fault;
use crate::device::{Connector, Device, DeviceError, Label, LabelError, Reserving};
use crate::fence;
use crate::locks::{Mutex, RwLock, rank};
use crate::meta::Root;

/// How long to wait for the changes of an earlier session that are still on their way to the disk.
pub const DRAIN_DEADLINE: Duration = Duration::from_secs(15);
/// A limit for each device, so that a disk that hangs does not come to hold all of the node's connections.
const MAX_RUNNING_REQUESTS: usize = 128;

pub struct Served {
    pub location: String,
    connector: Arc<dyn Connector>,
    device: Mutex<Option<Arc<dyn Device>>, rank::NodeDevice>,
    /// A mount has had the node close all that was open on the device.
    is_let_go: Mutex<bool, rank::NodeHold>,
    pub sessions: Sessions,
    /// Shared by changes while they run, and taken alone to begin a session.
    fence: RwLock<(), rank::NodeFence>,
    /// The promised epoch in the device's root record.
    promised_epoch: AtomicU32,
    pub summary: Mutex<Option<Arc<Summary>>, rank::NodeSummary>,
    running_requests: AtomicUsize,
}

/// Counts as a running request until it is dropped.
pub struct Turn<'a>(&'a AtomicUsize);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Fails if the disk gives errors even for the label. A blank disk passes.
fn check_disk(device: &dyn Device) -> Result<(), DeviceError> {
    match Label::read(device) {
        Err(LabelError::Device(error)) => Err(error),
        _ => Ok(()),
    }
}

impl Served {
    pub fn new(location: &str, connector: Arc<dyn Connector>) -> Self {
        Self {
            location: location.into(),
            connector,
            device: Mutex::default(),
            is_let_go: Mutex::default(),
            sessions: Sessions::default(),
            fence: RwLock::default(),
            promised_epoch: AtomicU32::new(0),
            summary: Mutex::default(),
            running_requests: AtomicUsize::new(0),
        }
    }

    pub fn take_turn(&self) -> Result<Turn<'_>, Fault> {
        let (others, turn) =
            (self.running_requests.fetch_add(1, Ordering::Relaxed), Turn(&self.running_requests));
        if others < MAX_RUNNING_REQUESTS {
            Ok(turn)
        } else {
            Err(Fault::refused("its disk has too many requests waiting"))
        }
    }

    /// Whatever directory is at the location now, unless its disk is dead.
    pub fn device(&self) -> Result<Arc<dyn Device>, DeviceError> {
        let mut held = self.device.try_lock_for(DRAIN_DEADLINE).ok_or(DeviceError::TimedOut)?;
        if let Some(device) = &*held {
            match device.check_location() {
                Err(DeviceError::Gone | DeviceError::Remote(_)) => self.give_up(&mut held),
                checked => return checked.map(|()| device.clone()),
            }
        }
        let device = Reserving::wrap(self.connector.connect(&self.location)?);
        check_disk(&*device)?;
        Ok(held.insert(device.into()).clone())
    }

    /// Gives up a dead disk, so that it can be unmounted. To be called about once a second.
    pub fn watch(&self) {
        // `is_let_go` is held across disk I/O, so `device` is unlocked before it is waited for.
        let device = self.device.lock().clone();
        let Some(device) = device.filter(|_| !*self.is_let_go.lock()) else { return };
        if device.changes().is_none()
            && let Err(error) = device.check_location().and_then(|()| check_disk(&*device))
        {
            log::warn!("{:?} is out of service: {error}", self.location);
            let mut held = self.device.lock();
            if held.as_ref().is_some_and(|held| Arc::ptr_eq(held, &device)) {
                self.give_up(&mut held);
            }
        }
    }

    fn give_up(&self, held: &mut Option<Arc<dyn Device>>) {
        // The sessions keep the directory's lock, which would keep it from being served if it came back.
        drop(self.sessions.end_all());
        *held = None;
        *self.is_let_go.lock() = false;
    }

    pub fn let_go(&self, device: &dyn Device) {
        let mut is_let_go = self.is_let_go.lock();
        *is_let_go = true;
        device.let_go();
    }

    /// Holds the device again after it was let go. Another process may have had it since, so its promise is
    /// read again.
    fn take_up(&self, device: &dyn Device) -> Result<(), Fault> {
        let mut is_let_go = self.is_let_go.lock();
        if *is_let_go {
            check_disk(device)?;
            device.hold()?;
            self.read_promise(device)?;
            *is_let_go = false;
        }
        Ok(())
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
        // Checked first without the fence, so that whoever is refused holds up no one.
        if let Err(in_use) = self.sessions.check_room_for(&session) {
            // A writer whose successor is still here must learn that waiting is in vain.
            return if epoch > 0 { self.check_epoch(epoch).and(Err(in_use)) } else { Err(in_use) };
        }
        let fence = self.fence.try_write_for(DRAIN_DEADLINE).ok_or(DeviceError::TimedOut)?;
        session.renew(connection, epoch);
        self.sessions.check_room_for(&session)?;
        self.take_up(&*session.device)?;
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
        let _fence = fence::stands("draining").then(|| self.fence.read());
        self.check_epoch(epoch)?;
        let session = self.sessions.find(session)?;
        self.take_up(&*session.device)?;
        self.check_epoch(epoch)?;
        change(&session)
    }

    fn check_epoch(&self, epoch: u32) -> Result<(), Fault> {
        let is_superseded = epoch < self.promised_epoch.load(Ordering::Acquire);
        if is_superseded && fence::stands("epoch") { Err(Fault::Superseded) } else { Ok(()) }
    }

    /// Reads the promised epoch from the device's root record. If that cannot be read, the last promise
    /// stands.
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
