//! What only a pool's owner can decide: which history it is, and what to give up.

use super::PoolError;
use super::changing::ChangeError;
use crate::ids::DeviceId;
use crate::meta::Roots;
use crate::object::Devices;

#[derive(Clone, Default)]
pub struct Choice {
    /// The pool is the history that this device is from.
    pub keep: Option<DeviceId>,
    /// Absent devices that will not come back.
    pub lost: Vec<DeviceId>,
    /// Go on from whatever can be read: without the rest of the journal, and without a majority's absent devices.
    pub accepts_loss: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum RecoverError {
    #[error(
        "device {0} does not tell which history is meant\n  Give one that `ecfs recover` lists under only one."
    )]
    NotOfOneHistory(DeviceId),
    #[error(
        "none of the pool's devices that are here is {0:?}\n  `ecfs recover` lists their ids and locations."
    )]
    NoSuchDevice(String),
    #[error("it is unclear which history is the pool's\n  Say which with --keep DEVICE.")]
    NoneKept,
    #[error(
        "that alone does not make the pool writable, so nothing was changed\n  To give up what is listed, add --accept-loss."
    )]
    LossNotAccepted,
    #[error(
        "device {0} is only offline, and may have what is lacking\n  Run `ecfs device online` for it first."
    )]
    Offline(DeviceId),
    #[error("the pool could not be opened for writing: {0}")]
    StillReadOnly(String),
}

impl Choice {
    /// Returns the election as the owner wants it, and the devices that are to leave the pool at once.
    /// `given_up` are those that left it so before.
    pub fn apply(
        &self,
        mut roots: Roots,
        devices: &Devices,
        given_up: &[DeviceId],
    ) -> Result<(Roots, Vec<DeviceId>), PoolError> {
        match self.keep {
            Some(kept) => roots = roots.keeping(kept).ok_or(RecoverError::NotOfOneHistory(kept))?,
            None if self.lost.is_empty() => roots.discount(given_up),
            None => {}
        }
        let is_there =
            |device: &&DeviceId| devices.slot_of(**device).is_some() && !roots.set_aside.contains(device);
        if let Some(present) = self.lost.iter().find(is_there) {
            return Err(ChangeError::NotLost(*present).into());
        }
        let mut lost = self.lost.clone();
        if roots.is_disputed || roots.is_abandoned {
            return if self.accepts_loss { Err(RecoverError::NoneKept.into()) } else { Ok((roots, lost)) };
        }
        // A database's writers claim nothing, so only leaving the pool records that a device was rejected.
        if !roots.is_certain() || self.keep.is_some() && roots.newest.database.is_some() {
            let is_given_up = |device: &DeviceId| {
                self.accepts_loss && !roots.is_certain()
                    || self.keep.is_some() && roots.set_aside.contains(device)
            };
            let given_up: Vec<_> = roots.absent().into_iter().filter(is_given_up).collect();
            if let Some(offline) = given_up.iter().find(|device| devices.offline().contains_key(device)) {
                return Err(RecoverError::Offline(*offline).into());
            }
            lost.extend(given_up);
        }
        if !lost.is_empty() && roots.newest.database.is_none() {
            roots.declare_lost(&lost);
        }
        if self.accepts_loss {
            roots.accept_loss();
        }
        Ok((roots, lost))
    }
}
