//! A pool that serves before its devices have been listed, as a large one does.

use std::time::Duration;

use super::driver::Driver;
use super::jobs::{change, drive};
use super::observe::assert_no_leak;
use super::snapshots::{make, world};
use super::world::{Fault, World};
use crate::admin::{Change, Health, Reporter, Status};
use crate::fs::InodeId;
use crate::maintenance::JobKind;
use crate::object::{Condition, ListingNeed};
use crate::pool::{Access, Pool};

const LENGTH: usize = 70_000;

fn fill(pool: &Pool, files: usize) -> Vec<InodeId> {
    let store =
        |number: usize| (make(pool, &number.to_string(), LENGTH), pool.parts().write_path.flush().unwrap()).0;
    (0..files).map(store).collect()
}

/// Closes the pool, and returns its health record.
fn close(pool: Pool) -> Vec<u8> {
    pool.parts().close().unwrap();
    pool.maintenance().health_record.encode()
}

fn open_as_large(world: &World, record: &[u8]) -> Pool {
    world.machine().defers_listings = true;
    let pool = world.open(Access::Write).unwrap();
    pool.maintenance().health_record.restore(record);
    assert!(!pool.parts().objects.devices.is_all_listed());
    pool
}

fn open_as_large_with_a_file(world: &World) -> Pool {
    let pool = world.open(Access::Write).unwrap();
    make(&pool, "old", LENGTH);
    close(pool);
    open_as_large(world, &[])
}

fn quick_status(pool: &Pool) -> Status {
    pool.parts().objects.devices.inspect_responsive();
    Reporter::of(pool).status().unwrap()
}

fn work(world: &World, pool: &Pool) {
    for _ in 0..4 {
        world.machine().elapsed += Duration::from_secs(100);
        pool.watch_step().and(pool.tidy_step()).unwrap();
        pool.heal_step().unwrap();
    }
}

fn assert_readable(pool: &Pool, files: &[InodeId]) {
    assert!(files.iter().all(|file| pool.fs().read(*file, 0, LENGTH).unwrap() == [1; LENGTH]));
}

fn delete_an_archive_of(world: &World, pool: &Pool, file: InodeId) {
    let object = pool.parts().reader.objects_of(file).unwrap()[0].id.to_string();
    world.machine().drives[1].disk.names.retain(|path, _| !path.contains(&object));
}

#[test]
fn mounting_and_status_ask_no_more_of_the_devices_with_ten_times_the_objects() {
    let requests = [10, 100].map(|files| {
        let world = world();
        let pool = world.open(Access::Write).unwrap();
        fill(&pool, files);
        pool.parts().close().unwrap();
        let (stored, record) = (pool.status().unwrap().objects, pool.maintenance().health_record.encode());
        drop(pool);
        let before = world.machine().requests;
        let status = quick_status(&open_as_large(&world, &record));
        assert_eq!((status.health, status.margin), (Health::Healthy, 1));
        assert!((status.objects, status.objects_awaiting_listing) == (stored, stored));
        world.machine().requests - before
    });
    assert_eq!(requests[0], requests[1]);
}

#[test]
fn files_are_read_from_their_homes_with_no_listing_and_from_elsewhere_with_one() {
    let world = world();
    let pool = world.open(Access::Write).unwrap();
    let (files, record) = (fill(&pool, 30), close(pool));
    let pool = open_as_large(&world, &record);
    let unlisted = pool.parts().objects.devices.unlisted();
    assert_readable(&pool, &files);
    assert_eq!(pool.parts().objects.devices.unlisted(), unlisted);

    // With new devices many homes change, and nothing has moved yet.
    pool.maintenance().pauses.set(JobKind::Repair, true).unwrap();
    [3, 4].into_iter().for_each(|number| change(&pool, Change::Add(drive(number))));
    let pool = open_as_large(&world, &close(pool));
    let unlisted = pool.parts().objects.devices.unlisted().len();
    assert_readable(&pool, &files);
    assert!(pool.parts().objects.devices.unlisted().len() < unlisted);
}

#[test]
fn an_archive_that_has_vanished_is_found_by_the_background_and_rebuilt() {
    let world = world();
    let pool = world.open(Access::Write).unwrap();
    let files = fill(&pool, 10);
    delete_an_archive_of(&world, &pool, files[3]);
    let pool = open_as_large(&world, &close(pool));
    pool.watch_step().unwrap();
    let status = quick_status(&pool);
    assert_eq!((status.margin, status.degraded_objects, status.objects_awaiting_listing), (0, 1, 0));
    work(&world, &pool);
    assert_eq!(quick_status(&pool).health, Health::Healthy);

    // These disks cannot tell of a removal, so they are listed again and again.
    delete_an_archive_of(&world, &pool, files[7]);
    work(&world, &pool);
    assert_no_leak(&world, &pool);
}

#[test]
fn what_the_last_mount_knew_counts_until_the_listing_unless_another_writer_came_between() {
    let world = world();
    let pool = world.open(Access::Write).unwrap();
    let files = fill(&pool, 10);
    delete_an_archive_of(&world, &pool, files[3]);
    pool.parts().objects.devices.rescan();
    let record = close(pool);
    let pool = open_as_large(&world, &record);
    let status = quick_status(&pool);
    assert!((status.margin, status.degraded_objects) == (0, 1) && status.objects_awaiting_listing > 0);

    // A mount that ends before its listing passes what it knew on to the next.
    let later = close(pool);
    let pool = open_as_large(&world, &later);
    assert_eq!(quick_status(&pool).degraded_objects, 1);
    delete_an_archive_of(&world, &pool, files[5]);
    close(pool);
    let status = quick_status(&open_as_large(&world, &later));
    assert_eq!((status.degraded_objects, status.objects_awaiting_listing), (2, 0));
}

#[test]
fn a_drive_that_returns_is_not_trusted_to_have_what_this_mount_wrote_to_it() {
    let world = world();
    let pool = open_as_large_with_a_file(&world);
    let (file, objects) = (fill(&pool, 1)[0], &pool.parts().objects);
    let object = pool.parts().reader.objects_of(file).unwrap()[0];
    world.machine().drives[1].unplug();
    objects.devices.refresh();
    delete_an_archive_of(&world, &pool, file);
    world.machine().drives[1].fault = None;
    world.machine().elapsed += Duration::from_secs(100);
    objects.devices.inspect_responsive();
    assert_eq!(objects.devices.online().count(), 3);
    objects.look_for(&object);
    assert_eq!(objects.devices.inventory.places(object.id).len(), 2);
}

#[test]
fn with_nothing_remembered_the_monitor_counts_a_missing_drive_against_unlisted_objects() {
    let world = world();
    let pool = open_as_large_with_a_file(&world);
    world.machine().drives[1].unplug();
    pool.parts().objects.devices.refresh();
    assert_eq!(pool.parts().census.census().unwrap().lowest_margin, Some(0));
}

#[test]
fn a_drive_too_full_to_sync_a_directory_is_listed_after_a_crash_and_stays_in_service() {
    let world = world();
    fill(&world.open(Access::Write).unwrap(), 5);
    let pool = open_as_large(&world, &[]);
    world.machine().drives[1].fault = Some(Fault::FullForNames);
    let devices = &pool.parts().objects.devices;
    assert!((0..1000).any(|_| !devices.list_next(ListingNeed::Unlisted)));
    assert!(devices.is_all_listed() && devices.online().count() == 3);
}

#[test]
fn an_index_that_fails_verification_after_a_crash_stops_changes_until_the_next_mount() {
    let world = world();
    let pool = world.open(Access::Write).unwrap();
    let files = fill(&pool, 5);
    make(&pool, "telltale", 0);
    pool.fs().sync().unwrap();
    pool.parts().durability.checkpoint().unwrap();
    drop(pool);
    // The page gets an older name, with a checksum to match.
    let mut bytes = world.machine().index.visible.to_vec();
    for (number, page) in bytes.chunks_exact_mut(4104).enumerate() {
        if let Some(at) = page.windows(8).position(|word| word == b"telltale") {
            page[at] = b's';
            let checksum = twox_hash::XxHash3_64::oneshot_with_seed(number as u64, &page[..4096]);
            page[4096..].copy_from_slice(&checksum.to_le_bytes());
        }
    }
    world.machine().index.visible = bytes.into();

    let pool = open_as_large(&world, &[]);
    assert!(pool.parts().gate.check_accepting().is_ok(), "the mount waited for the reading");
    assert!(pool.fs().unlink(InodeId::ROOT, b"0").is_err() && pool.gc().is_err());
    assert!(quick_status(&pool).warnings.iter().any(|warning| warning.contains("mount it again")));
    drop(pool);
    let pool = open_as_large(&world, &[]);
    pool.fs().unlink(InodeId::ROOT, b"telltale").unwrap();
    assert_readable(&pool, &files);
}

#[test]
fn an_archive_that_was_found_false_is_not_read_before_its_partition_is_listed() {
    let world = world();
    let pool = world.open(Access::Write).unwrap();
    let file = fill(&pool, 1)[0];
    let (object, inventory) =
        (pool.parts().reader.objects_of(file).unwrap()[0], &pool.parts().objects.devices.inventory);
    let liar = inventory.places(object.id)[0];
    inventory.set_condition(liar.device, liar.name, Condition::False);
    let pool = open_as_large(&world, &close(pool));
    let read_from_it = || pool.parts().objects.devices.slot_of(liar.device).unwrap().meter.read_bytes();
    let before = read_from_it();
    assert_readable(&pool, &[file]);
    assert_eq!(read_from_it(), before);
}

#[test]
fn what_is_deleted_before_the_listing_is_freed_after_it_also_across_a_crash() {
    let world = world();
    let pool = world.open(Access::Write).unwrap();
    let (files, record) = (fill(&pool, 40), close(pool));
    let pool = open_as_large(&world, &record);
    (0..20).for_each(|number| pool.fs().unlink(InodeId::ROOT, number.to_string().as_bytes()).unwrap());
    pool.tidy_step().and(pool.fs().sync()).unwrap();
    drop(pool);
    let pool = open_as_large(&world, &record);
    (20..30).for_each(|number| pool.fs().unlink(InodeId::ROOT, number.to_string().as_bytes()).unwrap());
    pool.tidy_step().unwrap();
    work(&world, &pool);
    assert_no_leak(&world, &pool);
    assert!(quick_status(&pool).objects <= 13);
    assert_readable(&pool, &files[30..]);
}
