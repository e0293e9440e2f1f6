//! The metadata outlasts more than the data, and the local index is never lost with it.

use std::time::Duration;

use super::disk::{File, Node};
use super::snapshots::{make, world, world_with};
use super::world::World;
use crate::admin::Health;
use crate::admin::LossReporter;
use crate::archive::ObjectInfo;
use crate::device::{JOURNAL_DIRECTORY, ROOT_PATH};
use crate::fs::InodeId;
use crate::maintenance::Task;
use crate::pool::{Access, Choice, Pool};
use crate::simulation::driver::Driver;

fn has_file(pool: &Pool) -> bool {
    pool.fs().lookup(InodeId::ROOT, b"file").is_ok()
}

/// Makes a file and closes the pool. Returns the objects that hold its metadata.
fn close_with_a_file(world: &World) -> Vec<ObjectInfo> {
    let pool = world.open(Access::Write).unwrap();
    make(&pool, "file", 1000);
    pool.close().unwrap();
    pool.parts().root.root().objects()
}

/// Gives each archive of the object a bad first block.
fn rot(world: &World, object: &ObjectInfo) {
    for drive in &mut world.machine().drives {
        for (_, node) in drive.disk.names.iter().filter(|(path, _)| path.contains(&object.id.to_string())) {
            if let Node::File(number) = node {
                drive.disk.files.get_mut(number).unwrap().flipped.push((20, 1));
            }
        }
    }
}

fn opens_without_the_index(world: &World) -> bool {
    let copy = world.copy();
    copy.machine().index = File::default();
    copy.open(Access::Read).is_ok_and(|pool| has_file(&pool))
}

#[test]
fn on_few_devices_a_second_copy_outlasts_a_bad_sector_in_the_last_one() {
    let before = world();
    let objects = close_with_a_file(&before);
    for object in &objects {
        let world = before.copy();
        world.machine().drives[..2].iter_mut().for_each(|drive| drive.unplug());
        rot(&world, object);
        assert!(opens_without_the_index(&world));
        let pool = world.open(Access::Read).unwrap();
        assert!(
            LossReporter::of(&pool)
                .find_losses(&mut |_| true)
                .unwrap()
                .0
                .iter()
                .all(|lost| lost.path == "/file")
        );
        let lost_data =
            u64::from(pool.fs().read(pool.fs().lookup(InodeId::ROOT, b"file").unwrap().0, 0, 1000).is_err());
        assert_eq!(pool.status().unwrap().unreadable_objects, lost_data);
    }
    assert!(objects.len() >= 2);
}

#[test]
fn checkpoints_that_cannot_be_read_are_written_again_from_the_index() {
    let world = world();
    close_with_a_file(&world).iter().for_each(|object| rot(&world, object));
    assert!(!opens_without_the_index(&world));
    let pool = world.open(Access::Write).unwrap();
    let checkpoint = pool.parts().root.root().objects()[0];
    assert!(pool.parts().objects.read(&checkpoint, 0..100, &mut Vec::new()).is_err());
    pool.heal_step().unwrap();
    assert!(opens_without_the_index(&world));
    assert_eq!(pool.status().unwrap().health, Health::Healthy);
}

#[test]
fn an_index_is_kept_until_its_replacement_has_been_read() {
    let world = world();
    close_with_a_file(&world);
    let backup = world.copy();
    let index = world.machine().index.clone();
    // The devices of a backup that has moved on, and has rotted, are tried with the same state directory.
    let pool = backup.open(Access::Write).unwrap();
    make(&pool, "more", 1);
    pool.close().unwrap();
    pool.parts().root.root().objects().iter().for_each(|object| rot(&backup, object));
    drop(pool);
    backup.machine().index = index;
    assert!(backup.open(Access::Write).is_err());

    world.machine().index = backup.machine().index.clone();
    let objects = world.copy().open(Access::Read).unwrap().parts().root.root().objects();
    objects.iter().for_each(|object| rot(&world, object));
    assert!(has_file(&world.open(Access::Write).unwrap()));
}

#[test]
fn reading_a_backup_with_the_same_state_directory_spares_the_index() {
    let world = world();
    close_with_a_file(&world);
    let backup = world.copy();
    let pool = world.open(Access::Write).unwrap();
    make(&pool, "more", 1);
    pool.close().unwrap();
    pool.parts().root.root().objects().iter().for_each(|object| rot(&world, object));
    drop(pool);
    let index = world.machine().index.clone();
    backup.machine().index = index;
    for is_index_full in [true, false] {
        backup.machine().is_index_full = is_index_full;
        assert!(has_file(&backup.open(Access::Read).unwrap()));
    }
    let index = backup.machine().index.clone();
    world.machine().index = index;
    assert!(world.open(Access::Write).unwrap().fs().lookup(InodeId::ROOT, b"more").is_ok());
}

#[test]
fn an_index_that_a_crash_left_ahead_of_the_root_is_used_when_nothing_else_can_be_read() {
    let before = world();
    let old = close_with_a_file(&before);
    let has_ended = (1..1000).any(|requests| {
        let world = before.copy();
        let pool = world.open(Access::Write).unwrap();
        make(&pool, "later", 10);
        pool.parts().write_path.flush().unwrap();
        world.machine().requests_until_crash = Some(requests);
        let _ = pool.parts().durability.checkpoint();
        let has_crashed = world.machine().has_crashed();
        world.machine().requests_until_crash = Some(0);
        drop(pool);
        world.machine().requests_until_crash = None;
        old.iter().for_each(|object| rot(&world, object));
        let pool = world.open(Access::Write).unwrap_or_else(|error| panic!("after {requests}: {error}"));
        assert!(has_file(&pool) && pool.fs().lookup(InodeId::ROOT, b"later").is_ok());
        !has_crashed
    });
    assert!(has_ended);
}

#[test]
fn a_full_state_disk_stops_nothing_and_shows_in_the_status() {
    let world = world();
    let pool = world.open(Access::Write).unwrap();
    world.machine().is_index_full = true;
    for number in 0..5 {
        make(&pool, if number == 0 { "file" } else { ["a", "b", "c", "d"][number - 1] }, 10);
        pool.gc().and(pool.watch_step()).unwrap();
    }
    let status = pool.status().unwrap();
    assert!(status.health == Health::Degraded && status.warnings[0].contains("state directory is full"));
    let crashed = world.copy();
    crashed.machine().cut_power();
    assert!(has_file(&crashed.open(Access::Write).unwrap()));

    world.machine().is_index_full = false;
    pool.watch_step().unwrap();
    assert_eq!(pool.status().unwrap().health, Health::Healthy);
    pool.close().unwrap();
    pool.parts().root.root().objects().iter().for_each(|object| rot(&world, object));
    drop(pool);
    assert!(has_file(&world.open(Access::Read).unwrap()), "the index on the disk is not whole");
}

#[test]
fn an_index_that_cannot_be_rebuilt_is_tried_seldom_and_shows_in_the_status() {
    let world = world();
    let objects = close_with_a_file(&world);
    let pool = world.open(Access::Write).unwrap();
    objects.iter().for_each(|object| rot(&world, object));
    let length = world.machine().index.visible.len();
    world.machine().index.flipped.extend((0..length).step_by(1000).map(|position| (position, 1)));
    (0..3).for_each(|_| drop(pool.parts().durability.rewrite_checkpoints()));
    let requests = world.machine().requests;
    (0..100).for_each(|_| assert!(pool.parts().durability.rewrite_checkpoints().is_err()));
    assert_eq!(world.machine().requests, requests);
    assert_eq!(pool.status().unwrap().health, Health::Damaged);
    world.machine().elapsed += Duration::from_secs(3600);
    assert!(pool.parts().root.heal().is_err() && world.machine().requests > requests);
}

#[test]
fn records_that_vanish_under_an_idle_pool_lower_the_margin_and_are_written_again() {
    for directory in [JOURNAL_DIRECTORY, ROOT_PATH] {
        let world = world_with("1+2");
        let pool = world.open(Access::Write).unwrap();
        make(&pool, "file", 10);
        pool.fs().sync().unwrap();
        world.machine().drives[..2].iter_mut().for_each(|drive| drive.disk.delete_below(directory));
        let margin = || pool.status().map(|status| (status.health, status.margin)).unwrap();
        assert_eq!(margin(), (Health::Degraded, 0));
        pool.heal_now(Task::Repair, &mut |_| true).unwrap();
        assert_eq!(margin(), (Health::Healthy, 2));
        world.machine().drives[2].unplug();
        assert!(has_file(&world.copy().open(Access::Read).unwrap()));
    }
}

#[test]
fn with_every_root_record_rotten_the_previous_one_leads_back_to_a_writable_pool() {
    let world = world();
    close_with_a_file(&world);
    for drive in &mut world.machine().drives[..3] {
        let Node::File(number) = drive.disk.names[ROOT_PATH] else { panic!() };
        drive.disk.files.get_mut(&number).unwrap().flipped.push((40, 1));
    }
    let pool = world.open(Access::Write).unwrap();
    assert!(has_file(&pool) && !pool.fs().is_writable());
    drop(pool);
    let pool = world.open_choosing(&Choice { accepts_loss: true, ..Choice::default() }).unwrap();
    assert!(has_file(&pool) && pool.status().unwrap().health == Health::Healthy && pool.fs().is_writable());
}
