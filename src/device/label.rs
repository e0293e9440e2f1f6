//! The label, by which a device is known wherever it is found.
//!
//! A device that lost its label could never be written to again, so there are three copies.

use super::{Device, DeviceError, LABEL_PATHS};
use crate::format::{Format, FormatError, v1};
use crate::ids::{DeviceId, PoolId};

const LABEL: Format = Format { name: "device label", magic: *b"ECFSLABL", version: 1 };
const MAX_LABEL_BYTES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub pool: PoolId,
    pub pool_name: String,
    pub device: DeviceId,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum LabelError {
    #[error("it has no label: if its disk is not mounted, mount it")]
    Absent,
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    Device(#[from] DeviceError),
}

impl Label {
    /// What every label starts with, of any pool and any release.
    pub const MAGIC: [u8; 8] = LABEL.magic;

    fn encode(&self) -> Vec<u8> {
        LABEL.frame(&v1::Label {
            pool: self.pool.0,
            pool_name: self.pool_name.clone(),
            device: self.device.0,
        })
    }

    fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let v1::Label { pool, pool_name, device } = LABEL.open(bytes)?;
        Ok(Self { pool: PoolId(pool), pool_name, device: DeviceId(device) })
    }

    /// The label that most of the intact copies hold.
    pub fn read(device: &dyn Device) -> Result<Self, LabelError> {
        let (mut intact, mut problem) = (Vec::<Self>::new(), LabelError::Absent);
        for path in LABEL_PATHS {
            match device.read_file(path, MAX_LABEL_BYTES).map(|bytes| Self::decode(&bytes)) {
                Ok(Ok(label)) => intact.push(label),
                Ok(Err(unknown @ FormatError::UnknownVersion { .. })) => return Err(unknown.into()),
                Ok(Err(damage)) => problem = damage.into(),
                Err(DeviceError::NotFound) => {}
                Err(error @ DeviceError::Io(_)) => problem = error.into(),
                Err(error) => return Err(error.into()),
            }
        }
        let wins = |label: &&Self| 2 * intact.iter().filter(|other| other == label).count() > intact.len();
        let problem = if intact.is_empty() { problem } else { FormatError::Damaged(LABEL.name).into() };
        intact.iter().find(wins).cloned().ok_or(problem)
    }

    pub fn is_at(&self, device: &dyn Device, path: &str) -> bool {
        device.read_file(path, MAX_LABEL_BYTES).is_ok_and(|bytes| bytes == self.encode())
    }

    /// Writes each copy that is not right. Returns whether any was written.
    pub fn write(&self, device: &dyn Device) -> Result<bool, DeviceError> {
        let wrong: Vec<_> = LABEL_PATHS.into_iter().filter(|path| !self.is_at(device, path)).collect();
        wrong.iter().try_for_each(|path| device.replace_file(path, &self.encode()))?;
        Ok(!wrong.is_empty())
    }
}
