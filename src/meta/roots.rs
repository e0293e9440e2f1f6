//! Elects the newest of the devices' root records, and says how sure that is.

use std::sync::Arc;

use super::MetaError;
use super::root::{Root, read_root};
use crate::cipher::{Cipher, Secret, WrappedKey};
use crate::format::FormatError;
use crate::ids::DeviceId;
use crate::object::{Devices, Round};

pub struct Roots {
    pub newest: Root,
    /// The devices that hold exactly this version.
    pub holders: Vec<DeviceId>,
    /// The devices that answered, but with no record or a damaged one.
    pub damaged: Vec<DeviceId>,
    /// How many devices gave any version.
    pub answers: usize,
    /// What each device gave, or `None` for damage. The key may yet show some to be forged.
    records: Vec<(DeviceId, Option<Root>)>,
}

impl Roots {
    pub fn of_new_pool(newest: Root) -> Self {
        Self { newest, holders: Vec::new(), damaged: Vec::new(), answers: 0, records: Vec::new() }
    }

    pub fn read(devices: &Arc<Devices>) -> Result<Self, MetaError> {
        let mut round = Round::new(devices);
        for bay in devices.bays() {
            if let Some(device) = bay.device() {
                round.read(device.0.into(), bay, read_root);
            }
        }
        let mut found = Vec::new();
        for (device, answer) in round.finish() {
            match answer {
                Ok(record) => found.push((DeviceId(device as u16), record)),
                Err(error) => log::warn!("device {device}: cannot read its root record: {error}"),
            }
        }
        Self::among(found)
    }

    /// A device that has no record gives `None`.
    pub fn among(found: Vec<(DeviceId, Option<Result<Root, FormatError>>)>) -> Result<Self, MetaError> {
        let mut records = Vec::new();
        for (device, record) in found {
            match &record {
                Some(Ok(_)) => {}
                Some(Err(unknown @ FormatError::UnknownVersion { .. })) => {
                    return Err(unknown.clone().into());
                }
                Some(Err(damage)) => log::warn!("device {device}: {damage}"),
                None => log::warn!("device {device} has no root record"),
            }
            records.push((device, record.and_then(Result::ok)));
        }
        Self::elect(records).ok_or(MetaError::NoRoot)
    }

    fn elect(records: Vec<(DeviceId, Option<Root>)>) -> Option<Self> {
        let roots = || records.iter().filter_map(|(_, root)| root.as_ref());
        // No one record can make an encrypted pool pass for a plain one.
        let mut newest = roots().max_by_key(|root| (root.wrapped_key.is_some(), root.version))?.clone();
        newest.promised_epoch =
            roots().map(|root| root.promised_epoch.max(root.promised_beside)).fold(0, u32::max);
        let members_with = |is_counted: &dyn Fn(Option<&Root>) -> bool| -> Vec<DeviceId> {
            // A device that has left the pool has no say.
            let members = records.iter().filter(|(device, _)| newest.topology.has(*device));
            members.filter(|(_, root)| is_counted(root.as_ref())).map(|(device, _)| *device).collect()
        };
        let holders = members_with(&|root| root.is_some_and(|root| root.version == newest.version));
        let (damaged, answers) =
            (members_with(&|root| root.is_none()), members_with(&|root| root.is_some()).len());
        Some(Self { newest, holders, damaged, answers, records })
    }

    /// Takes out the data key, and elects again among the records that were written with it.
    pub fn unlock(&self, secret: &Secret) -> Result<Self, MetaError> {
        let (pool, elected) =
            (self.newest.pool, self.newest.wrapped_key.as_ref().ok_or(MetaError::NotEncrypted)?);
        let mut wrappings = vec![elected];
        for wrapped in self.records.iter().filter_map(|(_, root)| root.as_ref()?.wrapped_key.as_ref()) {
            wrappings.extend(Some(wrapped).filter(|wrapped| !wrappings.contains(wrapped)));
        }
        let opened = wrappings.into_iter().find_map(|wrapped| Some((wrapped, wrapped.open(secret, pool)?)));
        let (opened, cipher) = opened.ok_or(MetaError::WrongKey)?;
        let roots = self.written_with(&cipher)?;
        // An old secret opens the record of a device that missed the change.
        let is_current = |wrapped: &_| wrapped == opened || WrappedKey::open(wrapped, secret, pool).is_some();
        if roots.newest.wrapped_key.as_ref().is_some_and(is_current) {
            Ok(roots)
        } else {
            Err(MetaError::WrongKey)
        }
    }

    /// Counts as damaged every record that this key does not vouch for.
    pub(super) fn written_with(&self, cipher: &Cipher) -> Result<Self, MetaError> {
        let mut records = self.records.clone();
        for (device, record) in &mut records {
            if record.take_if(|root| !root.is_written_with(cipher)).is_some() {
                log::warn!("device {device}: its root record was not written with this pool's key");
            }
        }
        let mut roots = Self::elect(records).ok_or(MetaError::ForgedRoot)?;
        roots.newest.cipher = cipher.clone();
        Ok(roots)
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
        // They may come back, having seen epochs without us.
        self.skip_epochs(0);
    }

    /// Goes far ahead of `seen`, and of any epoch that may have been given out unseen.
    pub fn skip_epochs(&mut self, seen: u32) {
        let promised = &mut self.newest.promised_epoch;
        *promised = seen.max(*promised).saturating_add(1 << 16).min(u32::MAX - 2);
    }

    /// Makes this process the writer, in a new epoch that fences all earlier ones.
    pub fn claim(&mut self, devices: &Arc<Devices>) -> Result<(), MetaError> {
        // A record with the highest epoch of all would be taken for damage.
        let next = self.newest.promised_epoch.checked_add(1).filter(|next| *next < u32::MAX);
        self.newest.promised_epoch = next.ok_or(MetaError::OutOfEpochs)?;
        devices.connector().set_epoch(self.newest.promised_epoch);
        self.holders = self.newest.publish_claim(devices)?;
        Ok(())
    }
}
