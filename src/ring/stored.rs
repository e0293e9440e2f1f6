//! Rings and their devices, to and from their stored forms.

use super::{Ring, RingDevice};
use crate::format::v1;
use crate::ids::DeviceId;

impl From<RingDevice> for v1::Device {
    fn from(RingDevice { id, weight, region, zone, host, disk }: RingDevice) -> Self {
        Self { id: id.0, weight, region, zone, host, disk }
    }
}

impl From<v1::Device> for RingDevice {
    fn from(v1::Device { id, weight, region, zone, host, disk }: v1::Device) -> Self {
        Self { id: DeviceId(id), weight, region, zone, host, disk }
    }
}

impl From<&Ring> for v1::Ring {
    fn from(ring: &Ring) -> Self {
        let table = ring.devices().map(|device| device.0).collect();
        Self { partition_bits: ring.partition_bits, components: ring.components, table }
    }
}

impl From<v1::Ring> for Ring {
    fn from(v1::Ring { partition_bits, components, table }: v1::Ring) -> Self {
        Self { partition_bits, components, table: table.into_iter().map(DeviceId).collect() }
    }
}
