//! The root record, on every device: the topology, the checkpoints, the journal and the epoch.
//!
//! A writer first gets a majority to promise it a new epoch, and only then writes versions in that
//! epoch. So the highest version on any majority includes all that was ever acknowledged.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::MetaError;
use crate::archive::ObjectInfo;
use crate::cipher::{Cipher, Purpose, Secret, WrappedKey};
use crate::device::{Device, DeviceError};
use crate::format::{Format, FormatError, encode_into};
use crate::ids::{DeviceId, PoolId};
use crate::object::{Devices, Link, Round, Topology};

const ROOT: Format = Format { name: "root record", magic: *b"ECFSROOT", version: 1 };
pub const ROOT_PATH: &str = "root";
const MOST_ROOT_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub epoch: u32,
    pub sequence: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Root {
    pub pool: PoolId,
    pub name: String,
    /// This device takes no record from a writer with a lower epoch.
    pub promised_epoch: u32,
    pub version: Version,
    pub topology: Topology,
    /// Oldest first.
    pub checkpoints: Vec<ObjectInfo>,
    /// The checkpoint at which the unfinished lap over all keys began.
    pub lap_start: usize,
    /// Where the journal named after `version` is. Empty after a clean close.
    pub journal_devices: Vec<DeviceId>,
    /// `None` for a pool without encryption.
    pub wrapped_key: Option<WrappedKey>,
    /// With encryption, authenticates all the above but the promise.
    pub(super) tag: Vec<u8>,
    /// The data key, once the record has been unlocked.
    #[serde(skip)]
    pub cipher: Cipher,
}

/// The newest root record, and how sure that is.
pub struct Roots {
    pub newest: Root,
    /// The devices that hold exactly this version.
    pub holders: Vec<DeviceId>,
    /// The devices that answered, but with no record or a damaged one.
    pub damaged: Vec<DeviceId>,
    /// How many devices gave any version.
    pub answers: usize,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the others are not online")]
    Absent,
    #[error("a later writer has taken over")]
    Fenced,
    #[error(transparent)]
    Device(DeviceError),
}

/// `Ok(None)` when the device has none.
fn read_root(link: &Link) -> Result<Option<Result<Root, FormatError>>, DeviceError> {
    let bytes = match link.device.read_file(ROOT_PATH, MOST_ROOT_BYTES) {
        Err(DeviceError::NotFound) => return Ok(None),
        other => other?,
    };
    Ok(Some(Root::decode(&bytes, link.label.pool)))
}

impl Roots {
    pub fn read(devices: &Arc<Devices>) -> Result<Self, MetaError> {
        let mut round = Round::new(devices);
        for bay in devices.bays() {
            if let Some(device) = bay.device() {
                round.read(device.0.into(), bay, read_root);
            }
        }
        let answers = round.finish();
        let is_damaged = |answer: &Result<_, _>| matches!(answer, Ok(None | Some(Err(_))));
        let mut damaged: Vec<_> = answers
            .iter()
            .filter(|(_, answer)| is_damaged(answer))
            .map(|(device, _)| DeviceId(*device as u16))
            .collect();
        let mut found = Vec::new();
        for (device, answer) in answers {
            match answer {
                Ok(Some(Ok(root))) => found.push((DeviceId(device as u16), root)),
                Ok(Some(Err(unknown @ FormatError::UnknownVersion { .. }))) => return Err(unknown.into()),
                Ok(Some(Err(damage))) => log::warn!("device {device}: {damage}"),
                Ok(None) => log::warn!("device {device} has no root record"),
                Err(error) => log::warn!("device {device}: cannot read its root record: {error}"),
            }
        }
        let roots = || found.iter().map(|(_, root)| root);
        let mut newest = roots().max_by_key(|root| root.version).ok_or(MetaError::NoRoot)?.clone();
        newest.promised_epoch = roots().map(|root| root.promised_epoch).fold(0, u32::max);
        // A device that has left the pool has no say.
        found.retain(|(device, _)| newest.topology.has(*device));
        damaged.retain(|device| newest.topology.has(*device));
        let holders =
            found.iter().filter(|(_, root)| root.version == newest.version).map(|(id, _)| *id).collect();
        Ok(Self { newest, holders, damaged, answers: found.len() })
    }

    /// Whether no device that is away can hold a later version that was acknowledged.
    pub fn is_certain(&self) -> bool {
        let topology = &self.newest.topology;
        // When every device has been heard there is nothing to wait for, even if some lost their record.
        let all_heard = self.answers + self.damaged.len() >= topology.devices.len()
            && self.damaged.len() <= topology.metadata_policy().layout.tolerance();
        self.answers >= topology.majority() || all_heard
    }

    /// Takes the operator's word that these absent devices will not come back.
    pub fn declare_lost(&mut self, lost: &[DeviceId]) {
        let root = &mut self.newest;
        root.topology = lost.iter().fold(root.topology.clone(), |topology, device| topology.without(*device));
        // Far ahead of any epoch that they could have seen without us, in case they do come back.
        root.promised_epoch = root.promised_epoch.saturating_add(1 << 16).min(u32::MAX - 2);
    }

    /// Makes this process the writer, in a new epoch that fences all earlier ones.
    pub fn claim(&mut self, devices: &Arc<Devices>) -> Result<(), MetaError> {
        self.newest.promised_epoch += 1;
        self.holders = self.newest.publish(devices, &self.newest.topology)?;
        Ok(())
    }
}

impl Root {
    pub fn of_new_pool(pool: PoolId, name: String, topology: Topology) -> Self {
        Self {
            pool,
            name,
            promised_epoch: 0,
            version: Version::default(),
            topology,
            checkpoints: Vec::new(),
            lap_start: 0,
            journal_devices: Vec::new(),
            wrapped_key: None,
            tag: Vec::new(),
            cipher: Cipher::default(),
        }
    }

    pub fn decode(bytes: &[u8], pool: PoolId) -> Result<Self, FormatError> {
        let root: Self = ROOT.open(bytes)?;
        let is_sound = root.pool == pool
            && root.topology.is_well_formed()
            && root.lap_start <= root.checkpoints.len()
            && root.promised_epoch < u32::MAX;
        if is_sound { Ok(root) } else { Err(FormatError::Damaged(ROOT.name)) }
    }

    /// Gives a new pool a data key.
    pub fn encrypt(&mut self, secret: &Secret) {
        self.cipher = Cipher::generate();
        self.wrapped_key = self.cipher.wrapped(secret, self.pool);
    }

    /// Takes out the data key, and checks that this record was written with it.
    pub fn unlock(&mut self, secret: &Secret) -> Result<(), MetaError> {
        let wrapped = self.wrapped_key.as_ref().ok_or(MetaError::NotEncrypted)?;
        let cipher = wrapped.open(secret, self.pool).ok_or(MetaError::WrongKey)?;
        cipher
            .open(Purpose::Root, &self.tagged_bytes(), &mut self.tag.clone())
            .ok_or(MetaError::ForgedRoot)?;
        self.cipher = cipher;
        Ok(())
    }

    pub(super) fn check_unlocked(&self) -> Result<(), MetaError> {
        if self.wrapped_key.is_some() == self.cipher.is_on() { Ok(()) } else { Err(MetaError::WrongKey) }
    }

    fn tagged_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode_into(&mut bytes, &Self { promised_epoch: 0, tag: Vec::new(), ..self.clone() });
        bytes
    }

    fn encode(&self) -> Result<Vec<u8>, MetaError> {
        self.check_unlocked()?;
        let mut tag = Vec::new();
        self.cipher.seal(Purpose::Root, &self.tagged_bytes(), &mut tag, |_| ());
        Ok(ROOT.seal(&Self { tag, ..self.clone() }))
    }

    pub fn checkpoint_bytes(&self) -> u64 {
        self.checkpoints.iter().map(|object| u64::from(object.length)).sum()
    }

    /// Writes to every online device. Requires a majority of this root's devices and of those
    /// `before` it, which differ by one at most. Returns the devices that accepted.
    pub fn publish(&self, devices: &Arc<Devices>, before: &Topology) -> Result<Vec<DeviceId>, MetaError> {
        self.send(devices, before, |device, bytes| device.replace_file(ROOT_PATH, bytes))
    }

    /// Fails as `publish` would, but changes no record.
    pub fn rehearse(&self, devices: &Arc<Devices>) -> Result<(), MetaError> {
        self.send(devices, &self.topology, |device, bytes| device.write_draft(ROOT_PATH, bytes).map(drop))
            .map(drop)
    }

    fn send(
        &self,
        devices: &Arc<Devices>,
        before: &Topology,
        write: fn(&dyn Device, &[u8]) -> Result<(), DeviceError>,
    ) -> Result<Vec<DeviceId>, MetaError> {
        let bytes: Arc<[u8]> = self.encode()?.into();
        let (epoch, version) = (self.promised_epoch, self.version);
        let mut round = Round::new(devices);
        for (device, bay) in
            devices.online().filter(|(device, _)| self.topology.has(*device) || before.has(*device))
        {
            let bytes = bytes.clone();
            round.write(device.0.into(), bay, move |link| {
                link.check()?;
                match read_root(link)? {
                    Some(Ok(held)) if held.promised_epoch > epoch || held.version > version => Ok(false),
                    Some(Err(FormatError::UnknownVersion { .. })) => Ok(false),
                    _ => write(&*link.device, &bytes).map(|()| true),
                }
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
