//! Elastic policies on drives that are unequal, full, added and removed.

use std::time::Duration;

use super::driver::Driver;
use super::jobs::{change, drive};
use super::observe::{assert_consistent, assert_no_leak};
use super::world::{Fault, Features, OWNER, World};
use crate::admin::{AdminError, Change, ChangeError, DeviceAdmin, Health, PolicyAdmin};
use crate::archive::{Layout, SegmentSize};
use crate::codec::CodeType;
use crate::fs::{FsError, InodeId, Kind, NewInode, Writer};
use crate::ids::{DeviceId, PolicyId};
use crate::maintenance::Task;
use crate::object::Audit;
use crate::pool::{Access, Pool};

const UNIT: u64 = 8 << 20;
const CHUNK_BYTES: usize = 64 << 10;

pub fn layout(scheme: &str) -> Layout {
    Layout { code: CodeType::RsVand, scheme: scheme.parse().unwrap(), segment_size: SegmentSize::DEFAULT }
}

fn pool_on(units: &[u64], scheme: &str) -> (World, Pool) {
    let capacities: Vec<_> = units.iter().map(|units| units * UNIT).collect();
    let world = World::with_pool(1, &capacities, layout(scheme), Features::default(), 0);
    let pool = world.open(Access::Write).unwrap();
    (world, pool)
}

fn elastic_pool_on(units: &[u64], scheme: &str) -> (World, Pool) {
    let (world, pool) = pool_on(units, scheme);
    PolicyAdmin::of(&pool).make_elastic("default").unwrap();
    (world, pool)
}

/// Writes a new file until it has `max_bytes` or the pool is full, and returns its length.
pub fn fill(pool: &Pool, name: &str, max_bytes: u64) -> u64 {
    let new = NewInode::new(Kind::File, 0o600, OWNER);
    let (id, _) = pool.fs().create(InodeId::ROOT, Some(name.as_bytes()), &new).unwrap();
    let mut length = 0;
    while length < max_bytes {
        match pool.fs().write(
            id,
            length,
            &chunk(length)[..CHUNK_BYTES.min((max_bytes - length) as usize)],
            Writer::default(),
        ) {
            Err(FsError::NoSpace) => break,
            written => drop(written.unwrap()),
        }
        length = max_bytes.min(length + CHUNK_BYTES as u64);
        pool.commit_step().unwrap();
    }
    pool.fs().sync().unwrap();
    length
}

fn chunk(offset: u64) -> Vec<u8> {
    vec![(offset / CHUNK_BYTES as u64 % 251) as u8; CHUNK_BYTES]
}

/// Requires that a file has what `fill` wrote.
#[track_caller]
pub fn assert_filled(pool: &Pool, name: &str, length: u64) {
    let (id, inode) = pool.fs().lookup(InodeId::ROOT, name.as_bytes()).unwrap();
    assert_eq!(inode.size, length);
    for offset in (0..length).step_by(CHUNK_BYTES) {
        let bytes = pool.fs().read(id, offset, CHUNK_BYTES).unwrap();
        assert!(bytes == chunk(offset)[..CHUNK_BYTES.min((length - offset) as usize)], "{name} at {offset}");
    }
}

pub fn free_bytes(pool: &Pool) -> u64 {
    pool.status().unwrap().free_bytes
}

#[track_caller]
fn assert_near(bytes: u64, expected: u64, percent: u64) {
    assert!(
        bytes.abs_diff(expected) * 100 <= expected * percent,
        "{bytes} is not within {percent}% of {expected}"
    );
}

fn reshape_in_the_background(world: &World, pool: &Pool) {
    for _ in 0..2 {
        pool.reshape_step().unwrap();
        world.machine().elapsed += Duration::from_secs(3600);
    }
}

fn schemes(pool: &Pool, name: &str) -> Vec<String> {
    let (id, _) = pool.fs().lookup(InodeId::ROOT, name.as_bytes()).unwrap();
    let objects = pool.parts().reader.objects_of(id).unwrap();
    let schemes = objects.iter().map(|object| object.layout.scheme.to_string());
    schemes.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

#[test]
fn a_full_pool_takes_what_a_new_drive_adds_at_once_and_df_says_how_much() {
    let (world, pool) = elastic_pool_on(&[2, 2, 2, 2], "2+2");
    let before = fill(&pool, "old", u64::MAX);
    change(&pool, Change::Add(drive(4)));
    let promised = free_bytes(&pool);
    assert_near(promised, before / 2, 5);
    let added = fill(&pool, "new", u64::MAX);
    assert_near(added, promised, 10);
    assert_near(before + added, before / 2 * 3, 3);

    drop(pool);
    [0, 4].into_iter().for_each(|dead| world.machine().drives[dead].unplug());
    let pool = world.open(Access::Read).unwrap();
    assert_filled(&pool, "old", before);
    assert_filled(&pool, "new", added);
}

#[test]
fn the_background_widens_what_gains_space_and_then_rests() {
    let (world, pool) = elastic_pool_on(&[1, 1, 1], "1+2");
    let length = fill(&pool, "file", UNIT / 2);
    change(&pool, Change::Add(drive(3)));
    reshape_in_the_background(&world, &pool);
    assert_eq!(schemes(&pool, "file"), ["2+2"]);
    assert_filled(&pool, "file", length);

    let disks = world.disks();
    reshape_in_the_background(&world, &pool);
    world.assert_disks_are(&disks, "a second look");
    assert_eq!(pool.parts().reshaping.pending_gain(PolicyId::DEFAULT), 0);
}

#[test]
fn a_strict_pool_that_becomes_elastic_fills_its_unequal_drives_and_keeps_its_objects() {
    let (world, pool) = pool_on(&[1, 2, 2, 4, 6, 9], "4+2");
    let old = fill(&pool, "old", u64::MAX);
    pool.parts().write_path.flush().unwrap();
    let (id, _) = pool.fs().lookup(InodeId::ROOT, b"old").unwrap();
    let objects = pool.parts().reader.objects_of(id).unwrap();
    PolicyAdmin::of(&pool).make_elastic("default").unwrap();
    reshape_in_the_background(&world, &pool);
    assert!(pool.parts().reader.objects_of(id).unwrap() == objects, "the data was written again");

    let promised = free_bytes(&pool);
    assert_near(fill(&pool, "new", u64::MAX), promised, 5);
    assert!(promised > old, "{promised} more bytes, after {old}");
    assert_eq!(pool.status().unwrap().margin, 2);
}

#[test]
fn a_drive_leaves_without_a_successor_and_the_margin_stays() {
    for is_dead in [false, true] {
        let (world, pool) = elastic_pool_on(&[1; 5], "3+2");
        let length = fill(&pool, "file", UNIT);
        if is_dead {
            world.machine().drives[4].unplug();
        }
        change(&pool, Change::Remove { old: "4".into() });
        let status = pool.status().unwrap();
        assert_eq!((status.health, status.margin, status.devices.len()), (Health::Healthy, 2, 4));
        assert_eq!(schemes(&pool, "file"), ["2+2"]);
        assert_filled(&pool, "file", length);
        pool.gc().unwrap();
        assert_no_leak(&world, &pool);
        assert_consistent(&pool);
    }
}

#[test]
fn what_was_written_while_a_host_was_away_is_spread_over_the_hosts_when_it_is_back() {
    let (world, pool) = pool_on(&[1; 6], "2+2");
    let editor = pool.maintenance().topology.lock();
    let mut topology = editor.copy();
    topology.devices[4..].iter_mut().for_each(|device| device.host = "other".into());
    editor.record(topology).unwrap();
    drop(editor);
    PolicyAdmin::of(&pool).make_elastic("default").unwrap();
    let set_fault = |fault| {
        world.machine().drives[4..6].iter_mut().for_each(|drive| drive.fault = fault);
        world.machine().elapsed += Duration::from_secs(3600);
        pool.watch_step().unwrap();
    };
    set_fault(Some(Fault::Absent));
    fill(&pool, "file", 500_000);
    pool.parts().write_path.flush().unwrap();
    set_fault(None);
    pool.heal_now(Task::Repair, &mut |_| true).unwrap();

    let (id, _) = pool.fs().lookup(InodeId::ROOT, b"file").unwrap();
    for object in pool.parts().reader.objects_of(id).unwrap() {
        let places = pool.parts().objects.devices.online_places(object.id);
        assert_eq!((places.len(), places.iter().filter(|place| place.device.0 >= 4).count()), (4, 2));
    }
}

#[test]
fn nothing_is_written_again_for_the_room_on_a_device_that_placement_avoids() {
    let (world, pool) = elastic_pool_on(&[1; 6], "4+2");
    (0..20).for_each(|_| pool.parts().objects.devices.reputations.note_audit(DeviceId(5), Audit::Lied));
    fill(&pool, "file", UNIT);
    pool.parts().write_path.flush().unwrap();
    assert_eq!(schemes(&pool, "file"), ["3+2"]);
    let disks = world.disks();
    reshape_in_the_background(&world, &pool);
    world.assert_disks_are(&disks, "reshaping");
}

#[test]
fn a_dead_drive_is_not_removed_if_the_rest_cannot_hold_the_data() {
    let (world, pool) = elastic_pool_on(&[1; 5], "3+2");
    fill(&pool, "file", 2 * UNIT);
    world.machine().drives[4].unplug();
    let refusal = DeviceAdmin::of(&pool).change(&Change::Remove { old: "4".into() }, false, &mut |_| true);
    assert!(matches!(refusal, Err(AdminError::Change(ChangeError::TooLittleRoom { .. }))), "{refusal:?}");
    assert!(pool.parts().objects.topology().draining.is_empty());
}
