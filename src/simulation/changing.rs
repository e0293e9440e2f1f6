//! Devices that join or return, at moments that few random runs reach.

use super::snapshots::{world, world_with};
use crate::admin::DeviceAdmin;
use crate::admin::{Change, NewDevice};
use crate::heal::{Deferral, RepairPlan};
use crate::ids::PolicyId;
use crate::pool::Access;

#[test]
fn a_crash_while_a_device_joins_leaves_a_pool_that_has_a_majority() {
    let before = world();
    before.machine().drives[2].unplug();
    let join = Change::Add(NewDevice { location: "3".into(), ..NewDevice::default() });
    let has_joined = (1..1000).any(|requests| {
        let world = before.copy();
        let pool = world.open(Access::Write).unwrap();
        world.machine().requests_until_crash = Some(requests);
        let outcome = DeviceAdmin::of(&pool).change(&join, false, &mut |_| true);
        drop(pool);
        world.machine().cut_power();
        world.machine().requests_until_crash = None;
        assert!(world.open(Access::Write).unwrap().fs().is_writable(), "after {requests} requests");
        outcome.is_ok()
    });
    assert!(has_joined);
}

#[test]
fn an_object_that_is_short_of_parity_is_not_moved_to_a_device_that_has_just_refused_it() {
    let world = world_with("1+2");
    let pool = world.open(Access::Write).unwrap();
    world.machine().drives[2].capacity_bytes = 0;
    let put =
        |_| pool.parts().objects.put(PolicyId::DEFAULT, None, |put| put.write(&[1; 1000])).unwrap().info;
    let objects: Vec<_> = (0..20).map(put).collect();
    world.machine().drives[2].capacity_bytes = 64 << 20;
    pool.parts().objects.devices.rescan();
    assert_eq!(pool.parts().objects.devices.online().count(), 3);
    for object in objects {
        assert_eq!(object.layout.tolerance(), 1);
        assert!(RepairPlan::of(&pool.parts().objects, &object, &Deferral::default()).is_none());
    }
}
