//! Writes a root record to the devices. A device refuses a root older than what it holds or has promised.

use std::sync::Arc;

use super::MetaError;
use super::held::Held;
use super::root::Root;
use crate::device::{Device, DeviceError, ROOT_PATH};
use crate::fence;
use crate::ids::DeviceId;
use crate::object::{Connection, Devices, Round, Topology};

const MAX_OFFERS: usize = 4;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the others are not online")]
    Absent,
    #[error("a later writer has taken over")]
    Fenced,
    #[error(transparent)]
    Device(DeviceError),
}

impl Refusal {
    pub fn is_lack_of_space(&self) -> bool {
        matches!(self, Self::Device(DeviceError::Full))
    }
}

type Write = fn(&dyn Device, &[u8]) -> Result<(), DeviceError>;

fn replace(device: &dyn Device, bytes: &[u8]) -> Result<(), DeviceError> {
    device.replace_file(ROOT_PATH, bytes)
}

impl Root {
    /// Writes to every online device. Requires a majority of this root's devices and of those
    /// `before` it, which differ by one at most. Returns the devices that accepted.
    pub fn publish(&self, devices: &Arc<Devices>, before: &Topology) -> Result<Vec<DeviceId>, MetaError> {
        self.publish_if(devices, before, |_| true)
    }

    /// Like `publish`, but a device also refuses unless `accepts` the root that it holds.
    pub(super) fn publish_if(
        &self,
        devices: &Arc<Devices>,
        before: &Topology,
        accepts: impl Fn(&Self) -> bool + Send + Sync + 'static,
    ) -> Result<Vec<DeviceId>, MetaError> {
        self.send(devices, before, Arc::new(accepts), replace)
    }

    /// Like `publish`, but a device that has promised this very epoch refuses, so no two writers share an epoch.
    pub(super) fn publish_claim(&self, devices: &Arc<Devices>) -> Result<Vec<DeviceId>, MetaError> {
        let epoch = self.promised_epoch;
        self.publish_if(devices, &self.topology, move |held| held.promised_epoch < epoch)
    }

    /// Fails as `publish` would, but changes no record.
    pub fn rehearse(&self, devices: &Arc<Devices>) -> Result<(), MetaError> {
        let temporary =
            |device: &dyn Device, bytes: &[u8]| device.write_temporary(ROOT_PATH, bytes).map(drop);
        self.send(devices, &self.topology, Arc::new(|_| true), temporary).map(drop)
    }

    fn send(
        &self,
        devices: &Arc<Devices>,
        before: &Topology,
        accepts: Arc<dyn Fn(&Self) -> bool + Send + Sync>,
        write: Write,
    ) -> Result<Vec<DeviceId>, MetaError> {
        let outgoing = Arc::new((self.clone(), self.encode()?));
        let mut round = Round::new(devices);
        for (device, slot) in
            devices.online().filter(|(device, _)| self.topology.has(*device) || before.has(*device))
        {
            let (outgoing, accepts) = (outgoing.clone(), accepts.clone());
            let offer = move |connection: &Connection| {
                let (root, record) = &*outgoing;
                connection.check()?;
                let held = Held::read(&*connection.device, root.pool)?;
                let refuses = |held: &Self| {
                    fence::stands("root comparison")
                        && (held.promised_epoch > root.promised_epoch
                            || held.version > root.version
                            || !accepts(held))
                        && held.is_written_with(&root.cipher)
                };
                if held.later_release().is_some() || held.root().is_some_and(refuses) {
                    return Ok(false);
                }
                write(&*connection.device, &[record, held.record_before(root)].concat()).map(|()| true)
            };
            // Another mount that writes a root just then takes the temporary file away, which is no fault of the device.
            round.write(device.0.into(), slot, move |connection| {
                let mut offers = std::iter::repeat_with(|| offer(connection)).take(MAX_OFFERS);
                offers
                    .find(|outcome| !matches!(outcome, Err(DeviceError::NotFound)))
                    .unwrap_or(Err(DeviceError::NotFound))
            });
        }
        let (mut holders, mut cause) = (Vec::new(), Refusal::Absent);
        for (device, answer) in round.finish() {
            match answer {
                Ok(true) => holders.push(DeviceId(device as u16)),
                Ok(false) => cause = Refusal::Fenced,
                Err(error) => cause = Refusal::Device(error),
            }
        }
        for topology in [before, &self.topology] {
            let (accepted, needed) =
                (holders.iter().filter(|device| topology.has(**device)).count(), topology.majority());
            if accepted < needed {
                return Err(MetaError::NoMajority { accepted, needed, cause });
            }
        }
        Ok(holders)
    }
}

#[cfg(test)]
impl Root {
    /// The record as the first release writes it, with no tail, for a pool that has no features and no key.
    pub fn as_of_first_release(&self) -> Vec<u8> {
        crate::format::Format { version: 1, ..crate::format::root::ROOT }.frame(&self.record().body)
    }
}
