//! Upgrades, and pools that an earlier or a later release has written.

use super::snapshots::{make, world};
use super::world::World;
use crate::admin;
use crate::device::{Connector, ROOT_PATH};
use crate::format::{Format, FormatError, root::Record, v1};
use crate::fs::InodeId;
use crate::meta::{MetaError, Roots};
use crate::pool::{Access, PoolError};
use crate::simulation::driver::Driver;

const FIRST_RELEASE: Format = Format { name: "root record", magic: *b"ECFSROOT", version: 1 };

fn root_file(world: &World, drive: usize) -> Vec<u8> {
    world.machine().drives[drive].disk.file(ROOT_PATH).unwrap().visible.to_vec()
}

fn replace_roots(world: &World, record: &[u8]) {
    for drive in ["0", "1", "2"] {
        world.connect(drive).unwrap().replace_file(ROOT_PATH, record).unwrap();
    }
}

/// A pool with one file, as the first release leaves it.
fn world_of_version_1() -> World {
    let world = world();
    world.turn_features_off();
    let pool = world.open(Access::Write).unwrap();
    make(&pool, "old", 1000);
    pool.fs().sync().unwrap();
    replace_roots(&world, &Roots::read(&world.discover()).unwrap().newest.as_of_first_release());
    world
}

fn first_release_reads(world: &World, drive: usize) -> bool {
    FIRST_RELEASE.open::<v1::Root>(&root_file(world, drive)).is_ok()
}

#[test]
fn the_first_release_reads_a_pool_until_it_is_upgraded_and_never_a_new_one() {
    assert!(!first_release_reads(&world(), 0));
    let world = world_of_version_1();
    let pool = world.open(Access::Write).unwrap();
    make(&pool, "new", 1000);
    pool.gc().unwrap();
    assert!(!admin::upgrade(&pool, true, &mut |_| true).unwrap().is_empty());
    assert!((0..3).all(|drive| first_release_reads(&world, drive)));
    assert!(!admin::upgrade(&pool, false, &mut |_| true).unwrap().is_empty());
    assert!((0..3).all(|drive| !first_release_reads(&world, drive)));
    assert!(admin::upgrade(&pool, false, &mut |_| true).unwrap().is_empty());
}

#[test]
fn an_upgrade_survives_a_power_cut_at_any_request() {
    let before = world_of_version_1();
    let has_ended = (1..1000).any(|requests| {
        let world = before.copy();
        let pool = world.open(Access::Write).unwrap();
        world.machine().requests_until_crash = Some(requests);
        let is_acknowledged = admin::upgrade(&pool, false, &mut |_| true).is_ok();
        let has_crashed = world.machine().has_crashed();
        drop(pool);
        world.machine().cut_power();
        world.machine().requests_until_crash = None;
        let pool = world.open(Access::Write).unwrap();
        let old = pool.fs().lookup(InodeId::ROOT, b"old").unwrap().0;
        assert_eq!(pool.fs().read(old, 0, 2000).unwrap(), [1; 1000], "after {requests} requests");
        assert!(admin::upgrade(&pool, false, &mut |_| true).unwrap().is_empty() || !is_acknowledged);
        !has_crashed
    });
    assert!(has_ended);
}

#[test]
fn an_unknown_feature_is_refused_by_name_or_leaves_the_pool_read_only() {
    for is_needed_to_read in [true, false] {
        let world = world();
        let (mut record, ..) = Record::decode(&root_file(&world, 0)).unwrap();
        record.features.turn_on_unknown("teleport", is_needed_to_read);
        let record = record.encode(|_| Vec::new());
        replace_roots(&world, &record);
        match world.open(Access::Write) {
            Err(PoolError::Meta(MetaError::Format(FormatError::UnknownFeature(name)))) => {
                assert!(is_needed_to_read && name == "teleport");
            }
            opened => {
                let pool = opened.unwrap();
                assert!(!is_needed_to_read && !pool.fs().is_writable());
                assert!(pool.status().unwrap().warnings[0].contains("teleport"));
            }
        }
        assert_eq!(root_file(&world, 0), record);
    }
}
