//! What only a pool's owner can decide: which history it is, and what to give up.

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
pub enum ChoiceError {
    #[error(
        "device {0} does not tell which history is meant\n  Give one that `ecfs recover` lists under only one."
    )]
    NotOfOneHistory(DeviceId),
    #[error("device {0} is there, so it cannot be declared lost")]
    NotLost(DeviceId),
    #[error("it is unclear which history is the pool's\n  Say which with --keep DEVICE.")]
    NoneKept,
    #[error(
        "device {0} is only offline, and may have what is lacking\n  Run `ecfs device online` for it first."
    )]
    Offline(DeviceId),
}

impl Choice {
    /// Returns the election as the owner wants it, and the devices that are to leave the pool at once.
    /// `given_up` are those that left it so before.
    pub fn apply(
        &self,
        mut roots: Roots,
        devices: &Devices,
        given_up: &[DeviceId],
    ) -> Result<(Roots, Vec<DeviceId>), ChoiceError> {
        match self.keep {
            Some(kept) => roots = roots.keeping(kept).ok_or(ChoiceError::NotOfOneHistory(kept))?,
            None if self.lost.is_empty() => roots.discount(given_up),
            None => {}
        }
        let is_there =
            |device: &&DeviceId| devices.slot_of(**device).is_some() && !roots.set_aside.contains(device);
        if let Some(present) = self.lost.iter().find(is_there) {
            return Err(ChoiceError::NotLost(*present));
        }
        let mut lost = self.lost.clone();
        if roots.is_disputed || roots.is_abandoned {
            return if self.accepts_loss { Err(ChoiceError::NoneKept) } else { Ok((roots, lost)) };
        }
        // A database's writers claim nothing, so only leaving the pool records that a device was rejected.
        if !roots.is_certain() || self.keep.is_some() && roots.newest.database.is_some() {
            let is_given_up = |device: &DeviceId| {
                self.accepts_loss && !roots.is_certain()
                    || self.keep.is_some() && roots.set_aside.contains(device)
            };
            let given_up: Vec<_> = roots.absent().into_iter().filter(is_given_up).collect();
            if let Some(offline) = given_up.iter().find(|device| devices.offline().contains_key(device)) {
                return Err(ChoiceError::Offline(*offline));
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
