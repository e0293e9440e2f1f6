//! When a commit comes, and which devices it waits for.

use std::time::Duration;

use super::driver::Driver;
use super::jobs::{add_mirror, change, drive};
use super::observe::assert_consistent;
use super::snapshots::{make, world};
use super::world::World;
use crate::admin::{Change, FileName, PolicyAdmin};
use crate::fs::{InodeId, Writer};
use crate::pool::{Access, Pool};

/// The journal is on drives 0 to 2, which take no time. New files go to a mirror on two slow drives.
fn pool_with_a_slow_policy(world: &World) -> Pool {
    const SLOW: [usize; 2] = [3, 4];
    let pool = world.open(Access::Write).unwrap();
    // The journal goes to the emptiest devices.
    SLOW.iter().for_each(|&number| world.machine().drives[number].capacity_bytes /= 2);
    SLOW.into_iter().for_each(|number| change(&pool, Change::Add(drive(number))));
    add_mirror(&pool, &["3", "4"]);
    PolicyAdmin::of(&pool).set(&FileName::Inode(1), "mirror", false, false, &mut |_| true).unwrap();
    SLOW.iter().for_each(|&number| world.machine().drives[number].write_time = Duration::from_millis(20));
    pool
}

fn waits_for_a_slow_drive(world: &World, work: impl FnOnce()) -> bool {
    let before = world.machine().elapsed;
    work();
    world.machine().elapsed > before
}

fn assert_survives_a_power_cut_and_any_drive(world: &World, name: &str, length: usize) {
    for dead in 0..5 {
        let after = world.copy();
        after.machine().cut_power();
        after.machine().drives[dead].unplug();
        let recovered = after.open(Access::Write).unwrap();
        let (id, _) = recovered.fs().lookup(InodeId::ROOT, name.as_bytes()).unwrap();
        assert_eq!(recovered.fs().read(id, 0, usize::MAX >> 1).unwrap(), vec![1; length]);
    }
}

#[test]
fn an_fsync_journals_the_data_of_a_slow_policy_rather_than_wait_and_loses_none_of_it() {
    let world = world();
    let pool = pool_with_a_slow_policy(&world);
    let (limits, sync) = (pool.parts().limits, || pool.fs().sync().unwrap());
    make(&pool, "too long", limits.diverted_bytes + 1);
    assert!(waits_for_a_slow_drive(&world, sync), "the journal took more than its limit");
    make(&pool, "journaled", limits.staged_bytes + 1);
    assert!(!waits_for_a_slow_drive(&world, sync));

    assert_survives_a_power_cut_and_any_drive(&world, "journaled", limits.staged_bytes + 1);
    pool.commit_step().unwrap();
    assert!(!pool.parts().write_path.backlog().awaits_flush, "the background has not stored the pack");
    assert_consistent(&pool);
}

#[test]
fn an_fsync_does_not_wait_for_a_long_slow_pack_that_earlier_ones_have_journaled() {
    let world = world();
    let pool = pool_with_a_slow_policy(&world);
    let (limits, topology) = (pool.parts().limits, pool.parts().objects.topology());
    let pack_bytes = limits.pack_bytes(topology.policies().find(|policy| policy.name == "mirror").unwrap());
    assert!(pack_bytes > limits.diverted_bytes);
    let (log, record, mut length) = (make(&pool, "log", 0), vec![1; limits.staged_bytes], 0);
    while length < pack_bytes {
        pool.fs().write(log, length as u64, &record, Writer::default()).unwrap();
        length += record.len();
        assert!(!waits_for_a_slow_drive(&world, || pool.fs().sync().unwrap()), "after {length} bytes");
    }
    assert_survives_a_power_cut_and_any_drive(&world, "log", length);
}

#[test]
fn the_background_commits_on_time_while_a_slow_pack_is_yet_to_be_stored() {
    let world = world();
    let pool = pool_with_a_slow_policy(&world);
    make(&pool, "synced", pool.parts().limits.staged_bytes + 1);
    pool.fs().sync().unwrap();
    make(&pool, "unsynced", 10);
    for _ in 0..2 {
        assert!(!waits_for_a_slow_drive(&world, || pool.parts().write_path.commit_if_due().unwrap()));
        world.machine().elapsed += Duration::from_millis(500);
    }
    assert_survives_a_power_cut_and_any_drive(&world, "unsynced", 10);

    pool.parts().write_path.flush().unwrap();
    assert!(!pool.parts().write_path.backlog().awaits_flush, "a flush has left a pack in the journal");
}

#[test]
fn the_background_waits_its_whole_delay_again_after_an_fsync() {
    let world = world();
    let pool = world.open(Access::Write).unwrap();
    make(&pool, "first", 10);
    pool.commit_step().unwrap();
    world.machine().elapsed += Duration::from_millis(600);
    pool.fs().sync().unwrap();
    make(&pool, "second", 10);
    let requests_of_a_step = |after| {
        world.machine().elapsed += Duration::from_millis(after);
        let before = world.machine().requests;
        pool.commit_step().unwrap();
        world.machine().requests - before
    };
    assert_eq!([25, 450, 100].map(|after| requests_of_a_step(after) > 0), [false, false, true]);
}
