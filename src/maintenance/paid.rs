//! Tells where requests are paid for, so that background work can make fewer of them.

use crate::device::Medium;
use crate::object::Devices;

pub fn has_bucket(devices: &Devices) -> bool {
    devices.slots().any(|slot| slot.medium == Medium::Bucket)
}

pub fn has_only_buckets(devices: &Devices) -> bool {
    devices.slots().all(|slot| slot.medium == Medium::Bucket)
}
