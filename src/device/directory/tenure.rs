//! All that a process keeps open on a local device. Dropping it lets the disk be unmounted.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::OFlags;
use twox_hash::XxHash3_64;

use super::lease::{self, Lease, Writer};
use super::lock::{Lock, Sharing};
use super::top::Top;
use crate::device::lease::Terms;
use crate::device::node::Scope;
use crate::device::watch::Watch;
use crate::device::{DeviceError, Holder, LABEL_PATHS, boot_id};
use crate::locks::{Mutex, rank};

pub struct Tenure {
    /// `None` until the device is held. It is the first field, so that a lease is dropped before the lock.
    permit: Mutex<Option<Permit>, rank::DeviceHold>,
    holder: Holder,
    pub top: Arc<Top>,
    lock: Lock,
    pub watch: Watch,
    /// The label is held open, which keeps its name in memory so that opening it again reads no disk.
    label: Mutex<Option<OwnedFd>>,
    /// The files that are being written. They are kept here, so that they close with the rest.
    files: Mutex<HashMap<u64, Arc<OpenFile>>>,
    last_file: AtomicU64,
}

pub struct OpenFile {
    pub cached: File,
    /// The same file, opened with `O_DIRECT`.
    pub direct: Option<File>,
}

/// What keeps writers on other hosts out.
#[derive(Clone)]
enum Permit {
    NotNeeded,
    Lease(Arc<Lease>),
    /// No marker could be written, so the device can only be read.
    Lacking(Arc<std::io::Error>),
}

fn sharing_of(holder: &Holder) -> Sharing {
    if holder.scope == Scope::Shared { Sharing::Shared } else { Sharing::Exclusive }
}

impl Tenure {
    /// Writes nothing.
    pub fn begin(top: Top, holder: &Holder) -> Result<Self, DeviceError> {
        Ok(Self {
            permit: Mutex::default(),
            holder: holder.clone(),
            lock: Lock::take(&top.directory, sharing_of(holder), top.is_on_network())?,
            watch: Watch::new(top.is_watchable),
            top: top.into(),
            label: Mutex::default(),
            files: Mutex::default(),
            last_file: AtomicU64::new(0),
        })
    }

    /// Keeps out the processes that the lock alone does not, such as those on other hosts.
    pub fn hold(&self) -> Result<(), DeviceError> {
        let mut permit = self.permit.lock();
        if matches!(*permit, None | Some(Permit::Lacking(_))) {
            self.lock.wait_in_line(&self.top.directory)?;
            *permit = Some(self.obtain_permit()?);
        }
        Ok(())
    }

    fn obtain_permit(&self) -> Result<Permit, DeviceError> {
        let (volume, inode) = self.top.volume_and_inode;
        let lock = match self.lock {
            Lock::OnDirectory => {
                XxHash3_64::oneshot(&[&boot_id()[..], &volume.to_le_bytes(), &inode.to_le_bytes()].concat())
            }
            Lock::OnLabels { .. } => fastrand::u64(..),
        };
        let writer = Writer { sharing: sharing_of(&self.holder), lock, holder: self.holder.id, inode };
        let permit = match self.top.is_on_network() && self.holder.may_write {
            false => Permit::NotNeeded,
            true => match lease::take(&self.top, writer, Terms::USUAL) {
                Ok(lease) => return Ok(Permit::Lease(lease)),
                Err(DeviceError::Io(error)) => Permit::Lacking(error),
                Err(DeviceError::Full) => {
                    Permit::Lacking(std::io::Error::other("it has no room for a lease").into())
                }
                Err(error) => return Err(error),
            },
        };
        // Markers are heeded on a local disk too, which another host may have through NFS.
        match lease::check_vacant(&self.top, writer, Terms::USUAL) {
            Err(DeviceError::InUse) => Err(DeviceError::InUse),
            _ => Ok(permit),
        }
    }

    /// Runs a change. It counts as made only if no other host can have taken the device by its end.
    pub fn change<T>(&self, change: impl FnOnce(&Top) -> Result<T, DeviceError>) -> Result<T, DeviceError> {
        let permit = self.permit.lock().clone();
        match permit {
            None => self.hold().and_then(|()| self.change(change)),
            Some(Permit::NotNeeded) => change(&self.top),
            Some(Permit::Lacking(error)) => Err(DeviceError::Io(error)),
            Some(Permit::Lease(lease)) => {
                lease.check()?;
                let outcome = change(&self.top);
                lease.check().and(outcome)
            }
        }
    }

    fn lease(&self) -> Option<Arc<Lease>> {
        match &*self.permit.lock() {
            Some(Permit::Lease(lease)) => Some(lease.clone()),
            _ => None,
        }
    }

    pub fn check_lease(&self) -> Result<(), DeviceError> {
        self.lease().map_or(Ok(()), |lease| lease.check())
    }

    pub fn release_lease(&self) {
        self.lease().inspect(|lease| lease.release());
    }

    /// Whether the label still opens. A filesystem that has shut down for a dead disk raises no inotify
    /// event, but it refuses to open files.
    pub fn can_open_label(&self) -> bool {
        let label = self.top.open(LABEL_PATHS[0], OFlags::RDONLY | OFlags::NONBLOCK).ok();
        let is_open = label.is_some();
        *self.label.lock() = label;
        is_open
    }

    /// Returns the file's number.
    pub fn keep_open(&self, file: OpenFile) -> u64 {
        let number = self.last_file.fetch_add(1, Ordering::Relaxed);
        self.files.lock().insert(number, file.into());
        number
    }

    pub fn file(&self, number: u64) -> Option<Arc<OpenFile>> {
        self.files.lock().get(&number).cloned()
    }

    pub fn close(&self, number: u64) {
        // Closing can block, so it waits until the table is unlocked.
        let file = self.files.lock().remove(&number);
        drop(file);
    }
}
