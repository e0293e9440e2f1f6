//! The records on a device.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

pub type PoolId = [u8; 16];
pub type DeviceId = u16;
pub type PolicyId = u16;
/// The writer's epoch, and microseconds since 1970.
pub type ObjectId = (u32, u64);
/// An epoch, and a sequence number in it.
pub type Version = (u32, u64);

#[derive(Serialize, Deserialize)]
pub struct Label {
    pub pool: PoolId,
    pub pool_name: String,
    pub device: DeviceId,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Code {
    RsVand,
    RsCauchy,
    FlatXor3,
    FlatXor4,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Layout {
    pub code: Code,
    pub data: u64,
    pub parity: u64,
    pub duplication: u64,
    pub segment_size: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Object {
    pub id: ObjectId,
    pub policy: PolicyId,
    pub layout: Layout,
    pub length: u32,
    pub checksum: [u8; 16],
}

#[derive(Serialize, Deserialize)]
pub struct Footer {
    pub pool: PoolId,
    pub index: u8,
    pub object: Object,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct BatchHeader {
    pub pool: PoolId,
    pub journal: Version,
    pub sequence: u64,
    /// The checksum of the batch before.
    pub previous: [u8; 8],
}

#[derive(Serialize, Deserialize)]
pub struct Root {
    pub pool: PoolId,
    pub name: String,
    pub promised_epoch: u32,
    pub version: Version,
    pub topology: Topology,
    pub checkpoints: Vec<Object>,
    pub lap_start: u64,
    pub journal_devices: Vec<DeviceId>,
    pub database: Option<u64>,
    pub wrapped_key: Option<WrappedKey>,
    /// With encryption, it authenticates the encoding of this record with an empty tag.
    pub tag: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub struct Topology {
    pub devices: Vec<Device>,
    pub draining: BTreeSet<DeviceId>,
    pub locations: BTreeMap<DeviceId, String>,
    pub next_device: DeviceId,
    pub default_policy: Policy,
    pub other_policies: Vec<Policy>,
    pub metadata_policy: PolicyId,
    pub next_policy: PolicyId,
}

#[derive(Serialize, Deserialize)]
pub struct Device {
    pub id: DeviceId,
    pub weight: u64,
    pub region: String,
    pub zone: String,
    pub host: String,
    pub disk: String,
}

#[derive(Serialize, Deserialize)]
pub struct Policy {
    pub id: PolicyId,
    pub name: String,
    pub layout: Layout,
    pub compression: Compression,
    pub repair_threshold: u8,
    pub devices: Option<BTreeSet<DeviceId>>,
    pub standing: Standing,
    pub ring: Ring,
}

#[derive(Serialize, Deserialize)]
pub enum Compression {
    None,
    Zstd,
}

#[derive(Serialize, Deserialize)]
pub enum Standing {
    Active,
    Deprecated,
    ForMetadata,
}

#[derive(Serialize, Deserialize)]
pub struct Ring {
    pub partition_bits: u8,
    pub components: u8,
    pub table: Vec<DeviceId>,
}

#[derive(Serialize, Deserialize)]
pub enum WrappedKey {
    /// With 64 MiB, three passes and one lane.
    Argon2id { salt: [u8; 32], sealed: Vec<u8> },
}
