//! The label, written once, by which a device is known wherever it is found.

use serde::{Deserialize, Serialize};

use crate::format::{Format, FormatError};
use crate::ids::{DeviceId, PoolId};

pub const LABEL_PATH: &str = "label";

const LABEL: Format = Format { name: "device label", magic: *b"ECFSLABL", version: 1 };

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub pool: PoolId,
    pub pool_name: String,
    pub device: DeviceId,
}

impl Label {
    pub const MOST_BYTES: usize = 4096;

    pub fn encode(&self) -> Vec<u8> {
        LABEL.seal(self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        LABEL.open(bytes)
    }
}
