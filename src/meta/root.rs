//! The root record, on every device: the topology, the checkpoints, the journal and the epoch.
//!
//! A writer first gets a majority to promise it a new epoch, and only then writes versions in that
//! epoch. So the highest version on any majority includes all that was ever acknowledged.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::MetaError;
use crate::archive::ObjectInfo;
use crate::cipher::{Cipher, Purpose, Secret, WrappedKey};
use crate::device::{Device, DeviceError, ROOT_PATH};
use crate::format::{Format, FormatError, encode_into};
use crate::ids::{DeviceId, PoolId};
use crate::object::{Devices, Link, Round, Topology};

const ROOT: Format = Format { name: "root record", magic: *b"ECFSROOT", version: 1 };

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
    /// Names the pool's schema in PostgreSQL, while its newest metadata is there.
    pub database: Option<u64>,
    /// `None` for a pool without encryption.
    pub wrapped_key: Option<WrappedKey>,
    /// With encryption, authenticates all the above.
    pub(super) tag: Vec<u8>,
    /// The data key, once the record has been unlocked.
    #[serde(skip)]
    pub cipher: Cipher,
    /// The highest promise among the records that the device had beside this one.
    #[serde(skip)]
    pub(super) promised_beside: u32,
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

pub(super) fn read_root(link: &Link) -> Result<Option<Result<Root, FormatError>>, DeviceError> {
    Root::read(&*link.device, link.label.pool)
}

fn replace(device: &dyn Device, bytes: &[u8]) -> Result<(), DeviceError> {
    device.replace_file(ROOT_PATH, bytes)
}

impl Root {
    /// `Ok(None)` when the device has none.
    pub fn read(device: &dyn Device, pool: PoolId) -> Result<Option<Result<Self, FormatError>>, DeviceError> {
        Ok(Self::newest_of(&device.read_roots(MOST_ROOT_BYTES)?, pool))
    }

    /// A claim that landed late has the highest promise, but perhaps an old version.
    fn newest_of(records: &[Vec<u8>], pool: PoolId) -> Option<Result<Self, FormatError>> {
        let decoded: Vec<_> = records.iter().map(|record| Self::decode(record, pool)).collect();
        let promised_beside = decoded.iter().flatten().map(|root| root.promised_epoch).fold(0, u32::max);
        let rank = |record: &Result<Self, FormatError>| {
            let is_of_later_release = matches!(record, Err(FormatError::UnknownVersion { .. }));
            (is_of_later_release, record.as_ref().ok().map(|root| (root.version, root.promised_epoch)))
        };
        Some(decoded.into_iter().max_by_key(rank)?.map(|root| Self { promised_beside, ..root }))
    }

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
            database: None,
            wrapped_key: None,
            tag: Vec::new(),
            cipher: Cipher::default(),
            promised_beside: 0,
        }
    }

    pub(super) fn decode(bytes: &[u8], pool: PoolId) -> Result<Self, FormatError> {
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

    /// Always so for a pool without encryption.
    pub(super) fn is_written_with(&self, cipher: &Cipher) -> bool {
        !cipher.is_on() || cipher.open(Purpose::Root, &self.tagged_bytes(), &mut self.tag.clone()).is_some()
    }

    pub(super) fn check_unlocked(&self) -> Result<(), MetaError> {
        if self.wrapped_key.is_some() == self.cipher.is_on() { Ok(()) } else { Err(MetaError::WrongKey) }
    }

    fn tagged_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode_into(&mut bytes, &Self { tag: Vec::new(), ..self.clone() });
        bytes
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>, MetaError> {
        self.check_unlocked()?;
        let mut tag = Vec::new();
        self.cipher.seal(Purpose::Root, &self.tagged_bytes(), &mut tag, |_| ());
        Ok(ROOT.seal(&Self { tag, ..self.clone() }))
    }

    pub(super) fn add_checkpoint(&mut self, object: ObjectInfo, ends_lap: bool) {
        self.checkpoints.push(object);
        if ends_lap {
            self.checkpoints.drain(..self.lap_start);
            self.lap_start = self.checkpoints.len();
        }
    }

    pub fn checkpoint_bytes(&self) -> u64 {
        self.checkpoints.iter().map(|object| u64::from(object.length)).sum()
    }

    /// Writes to every online device. Requires a majority of this root's devices and of those
    /// `before` it, which differ by one at most. Returns the devices that accepted.
    pub fn publish(&self, devices: &Arc<Devices>, before: &Topology) -> Result<Vec<DeviceId>, MetaError> {
        self.send(devices, before, self.promised_epoch, replace)
    }

    /// Like `publish`, but a device that has promised this very epoch refuses, so no two writers share one.
    pub(super) fn publish_claim(&self, devices: &Arc<Devices>) -> Result<Vec<DeviceId>, MetaError> {
        self.send(devices, &self.topology, self.promised_epoch - 1, replace)
    }

    /// Fails as `publish` would, but changes no record.
    pub fn rehearse(&self, devices: &Arc<Devices>) -> Result<(), MetaError> {
        let draft = |device: &dyn Device, bytes: &[u8]| device.write_draft(ROOT_PATH, bytes).map(drop);
        self.send(devices, &self.topology, self.promised_epoch, draft).map(drop)
    }

    fn send(
        &self,
        devices: &Arc<Devices>,
        before: &Topology,
        highest_promise: u32,
        write: fn(&dyn Device, &[u8]) -> Result<(), DeviceError>,
    ) -> Result<Vec<DeviceId>, MetaError> {
        let bytes: Arc<[u8]> = self.encode()?.into();
        let version = self.version;
        let mut round = Round::new(devices);
        for (device, bay) in
            devices.online().filter(|(device, _)| self.topology.has(*device) || before.has(*device))
        {
            let (bytes, cipher) = (bytes.clone(), self.cipher.clone());
            round.write(device.0.into(), bay, move |link| {
                link.check()?;
                match read_root(link)? {
                    Some(Ok(held))
                        if (held.promised_epoch > highest_promise || held.version > version)
                            && held.is_written_with(&cipher) =>
                    {
                        Ok(false)
                    }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::archive::{Layout, SegmentSize};
    use crate::codec::CodeType;
    use crate::meta::Roots;
    use crate::object::Policy;
    use crate::ring::RingDevice;

    fn root_of_a_mirror() -> Root {
        let none = String::new;
        let device = |id| RingDevice {
            id: DeviceId(id),
            weight: 1,
            region: none(),
            zone: none(),
            host: none(),
            disk: none(),
        };
        let layout = Layout {
            code: CodeType::RsVand,
            scheme: "1+1".parse().unwrap(),
            segment_size: SegmentSize::DEFAULT,
        };
        let devices = vec![device(0), device(1)];
        let policy = Policy::first(layout, &devices).unwrap();
        Root::of_new_pool(PoolId([1; 16]), none(), Topology::of_new_pool(devices, &[], policy))
    }

    #[test]
    fn a_claim_that_lands_late_hides_no_newer_version_and_its_promise_is_kept() {
        let first = root_of_a_mirror();
        let record = |promised_epoch, sequence| {
            Root { promised_epoch, version: Version { epoch: 6, sequence }, ..first.clone() }
                .encode()
                .unwrap()
        };
        let found = Root::newest_of(&[record(6, 2), b"damaged".into(), record(9, 1)], first.pool);
        let newest = Roots::among(vec![(DeviceId(0), found)]).unwrap().newest;
        assert_eq!((newest.version.sequence, newest.promised_epoch), (2, 9));
    }
}
