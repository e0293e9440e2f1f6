//! Streams: slow ones that are kept durable in their unfinished objects, and many that are read at once.

use std::time::Duration;

use super::disk::Node;
use super::driver::Driver;
use super::observe::{assert_consistent, assert_no_leak};
use super::snapshots::make;
use super::world::{Fault, Features, World};
use crate::admin::Health;
use crate::archive::{Layout, SegmentSize};
use crate::codec::CodeType;
use crate::fs::{InodeId, Writer};
use crate::maintenance::Task;
use crate::object::Compression;
use crate::pool::{Access, Pool};

const TICK: Duration = Duration::from_millis(125);
const CHUNK_BYTES: usize = 30_000;
const ALL_FEATURES: Features = Features { compression: Compression::Zstd, encrypts: true };

/// 4+2, with packs of 4 MiB.
fn world(drives: usize, features: Features) -> World {
    let layout =
        Layout { code: CodeType::RsVand, scheme: "4+2".parse().unwrap(), segment_size: SegmentSize::DEFAULT };
    World::with_pool(1, &vec![256 << 20; drives], layout, features, 0)
}

/// Half of each chunk compresses.
fn contents(chunks: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..chunks * CHUNK_BYTES).map(|at| if at % 2000 < 1000 { random.u8(..) } else { 0 }).collect()
}

/// Writes a chunk in each tick, from `start` on, and gives the background the time to commit the last.
fn trickle(world: &World, pool: &Pool, file: InodeId, bytes: &[u8], start: usize) {
    let chunks = (start..).step_by(CHUNK_BYTES).zip(bytes[start..].chunks(CHUNK_BYTES));
    for chunk in chunks.map(Some).chain([None; 6]) {
        chunk.inspect(|(offset, chunk)| {
            _ = pool.fs().write(file, *offset as u64, chunk, Writer::default()).unwrap()
        });
        world.machine().elapsed += TICK;
        pool.commit_step().unwrap();
    }
}

fn with_a_stream(world: &World, bytes: &[u8]) -> (Pool, InodeId) {
    let pool = world.open(Access::Write).unwrap();
    let file = make(&pool, "stream", 0);
    trickle(world, &pool, file, bytes, 0);
    (pool, file)
}

fn written_bytes(pool: &Pool) -> u64 {
    pool.parts().objects.devices.slots().map(|slot| slot.meter.written_bytes()).sum()
}

fn after_a_power_cut(world: &World, dead: &[usize]) -> World {
    let after = world.copy();
    after.machine().cut_power();
    dead.iter().for_each(|&drive| after.machine().drives[drive].unplug());
    after
}

#[track_caller]
fn assert_has(pool: &Pool, file: InodeId, bytes: &[u8]) {
    assert!(pool.fs().read(file, 0, bytes.len() + 1).unwrap() == bytes);
    assert_consistent(pool);
}

#[test]
fn a_slow_stream_ends_in_full_objects_and_is_written_little_more_than_once() {
    let (world, bytes) = (world(6, Features::default()), contents(400));
    let (pool, file) = with_a_stream(&world, &bytes);
    pool.parts().write_path.flush().unwrap();
    let objects = pool.parts().reader.objects_of(file).unwrap();
    let pack_bytes = pool.parts().limits.pack_bytes(&pool.parts().objects.topology().default_policy);
    assert_eq!(objects.len(), bytes.len().div_ceil(pack_bytes));
    assert!(written_bytes(&pool) < bytes.len() as u64 * 5 / 2, "{} bytes", written_bytes(&pool));
    assert_has(&pool, file, &bytes);
}

#[test]
fn a_pack_gives_up_its_memory_once_it_is_stored_whoever_holds_it() {
    let (world, bytes) = (world(6, Features::default()), contents(4));
    let (pool, file) = with_a_stream(&world, &bytes);
    let id = pool.parts().reader.plan(file, 0, 1).unwrap().parts[0].pack;
    let pack = pool.parts().write_path.buffered_pack(id).unwrap();
    assert!(pack.read(0..bytes.len(), &mut Vec::new()).is_some());
    pool.parts().write_path.flush().unwrap();
    assert_eq!((pack.length(), pack.read(0..1, &mut Vec::new())), (bytes.len(), None));
    assert_has(&pool, file, &bytes);
}

#[test]
fn a_pool_that_has_not_been_upgraded_gets_no_prefix() {
    let world = world(6, Features::default());
    world.turn_features_off();
    let (pool, _) = with_a_stream(&world, &contents(40));
    assert_eq!(pool.parts().catalog.prefixes().unwrap(), []);
}

#[test]
fn a_prefix_outlasts_a_power_cut_with_any_two_drives_dead_also_while_more_is_written() {
    for features in [Features::default(), ALL_FEATURES] {
        let (world, bytes) = (world(6, features), contents(80));
        let (pool, file) = with_a_stream(&world, &bytes[..40 * CHUNK_BYTES]);
        assert_eq!(pool.parts().catalog.prefixes().unwrap().len(), 1);
        assert_consistent(&pool);
        // These bytes reach the archives, but are not synced.
        pool.fs()
            .write(file, 40 * CHUNK_BYTES as u64, &bytes[40 * CHUNK_BYTES..], Writer::default())
            .unwrap();
        for dead in (0..6).flat_map(|first| (0..first).map(move |second| [first, second])) {
            let recovered = after_a_power_cut(&world, &dead).open(Access::Write).unwrap();
            assert_has(&recovered, file, &bytes[..40 * CHUNK_BYTES]);
        }
        let after = after_a_power_cut(&world, &[]);
        let recovered = after.open(Access::Write).unwrap();
        assert_eq!(recovered.status().unwrap().health, Health::Healthy);
        recovered.gc().unwrap();
        assert_no_leak(&after, &recovered);
    }
}

#[test]
fn a_prefix_is_kept_through_a_crash_at_any_request_after_a_drive_has_failed_its_put() {
    let (before, bytes) = (world(7, ALL_FEATURES), contents(30));
    let old = 20 * CHUNK_BYTES;
    for requests in (1..).step_by(3) {
        let world = before.copy();
        let (pool, file) = with_a_stream(&world, &bytes[..old]);
        let prefix = pool.parts().catalog.prefixes().unwrap()[0];
        let holder = pool.parts().objects.devices.inventory.places(prefix.id)[0].device;
        world.machine().drives[usize::from(holder.0)].fault = Some(Fault::FailsSyncs(1));
        world.machine().requests_until_crash = Some(requests);
        pool.fs().write(file, old as u64, &bytes[old..], Writer::default()).unwrap();
        let has_ended = pool.parts().write_path.sync_to_devices().and(pool.parts().garbage.collect()).is_ok();
        let has_ended = has_ended && !world.machine().has_crashed();
        drop(pool);
        world.machine().requests_until_crash = None;
        let recovered = after_a_power_cut(&world, &[holder.0.into()]).open(Access::Write).unwrap();
        let length = recovered.fs().inode(file).unwrap().size as usize;
        assert!(length == bytes.len() || length == old && !has_ended);
        assert_has(&recovered, file, &bytes[..length]);
        if has_ended {
            return;
        }
    }
}

#[test]
fn a_pack_with_a_prefix_is_stored_when_a_drive_goes_or_its_stream_ends() {
    let (world, bytes) = (world(7, Features::default()), contents(40));
    let (pool, file) = with_a_stream(&world, &bytes[..20 * CHUNK_BYTES]);
    let prefixes = || pool.parts().catalog.prefixes().unwrap();
    let holder = pool.parts().objects.devices.inventory.places(prefixes()[0].id)[0].device;
    world.machine().drives[usize::from(holder.0)].unplug();
    pool.watch_step().unwrap();
    assert_eq!(pool.status().unwrap().margin, 1);
    pool.commit_step().unwrap();
    assert_eq!(prefixes(), []);

    trickle(&world, &pool, file, &bytes, 20 * CHUNK_BYTES);
    assert_eq!(prefixes().len(), 1);
    world.machine().elapsed += Duration::from_secs(11);
    pool.commit_step().unwrap();
    assert_eq!(prefixes(), []);
}

#[test]
fn a_pack_with_a_prefix_is_stored_within_an_hour_however_slowly_it_grows() {
    let (world, bytes) = (world(6, Features::default()), contents(20));
    let (pool, file) = with_a_stream(&world, &bytes);
    let prefix = pool.parts().catalog.prefixes().unwrap()[0];
    for offset in (bytes.len() as u64..).take(730) {
        pool.fs().write(file, offset, b"x", Writer::default()).unwrap();
        world.machine().elapsed += Duration::from_secs(5);
        pool.commit_step().unwrap();
    }
    assert!(pool.parts().catalog.prefixes().unwrap().iter().all(|other| other.id != prefix.id));
}

#[test]
fn a_prefix_with_a_broken_stripe_is_repaired_as_far_as_it_goes() {
    let (world, bytes) = (world(6, Features::default()), contents(40));
    let (pool, file) = with_a_stream(&world, &bytes);
    let prefix = pool.parts().catalog.prefixes().unwrap()[0];
    let mut holders = pool.parts().objects.devices.inventory.places(prefix.id);
    holders.sort_by_key(|place| place.name.index);
    let after = after_a_power_cut(&world, &[]);
    for place in &holders[..3] {
        let disk = &mut after.machine().drives[usize::from(place.device.0)].disk;
        let Node::File(number) = disk.names[&place.name.path()] else { panic!("an archive is a file") };
        disk.files.get_mut(&number).unwrap().flipped.push((9, 1));
    }
    let recovered = after.open(Access::Write).unwrap();
    recovered.heal_now(Task::Scrub, &mut |_| true).unwrap();
    let report = recovered.heal_now(Task::Repair, &mut |_| true).unwrap();
    assert_eq!((report.repaired_objects, report.unrepaired_objects, report.problem), (0, 0, None));
    let rest = recovered.fs().read(file, CHUNK_BYTES as u64 * 10, bytes.len()).unwrap();
    assert!(rest == bytes[CHUNK_BYTES * 10..]);
}

#[test]
fn a_prefix_with_too_few_drives_costs_only_its_own_bytes_and_is_whole_again_when_they_return() {
    for features in [Features::default(), ALL_FEATURES] {
        let (world, bytes) = (world(12, features), contents(41));
        let (pool, file) = with_a_stream(&world, &bytes[..40 * CHUNK_BYTES]);
        pool.fs()
            .write(file, 40 * CHUNK_BYTES as u64, &bytes[40 * CHUNK_BYTES..], Writer::default())
            .unwrap();
        pool.parts().write_path.sync_to_devices().unwrap();
        let prefix = pool.parts().catalog.prefixes().unwrap()[0];
        let journal = pool.parts().root.root().journal_devices;
        let mut holders = pool.parts().objects.devices.inventory.places(prefix.id);
        holders.retain(|place| !journal.contains(&place.device));
        let dead: Vec<usize> = holders[..3].iter().map(|place| place.device.0.into()).collect();

        let after = after_a_power_cut(&world, &dead);
        let recovered = after.open(Access::Write).unwrap();
        assert_consistent(&recovered);
        // The last bytes fill no segment, and so are staged.
        let (end, status) = (bytes.len() - 100, recovered.status().unwrap());
        assert!(recovered.fs().read(file, end as u64, CHUNK_BYTES).unwrap() == bytes[end..]);
        assert!(recovered.fs().is_writable() && recovered.fs().read(file, 0, end).is_err());
        assert_eq!((status.health, &*status.lost_files[0].path), (Health::Damaged, "/stream"));
        recovered.parts().close().unwrap();
        drop(recovered);

        dead.iter().for_each(|&drive| after.machine().drives[drive].fault = None);
        let recovered = after.open(Access::Write).unwrap();
        assert_has(&recovered, file, &bytes);
        recovered.heal_now(Task::Repair, &mut |_| true).unwrap();
        assert!(recovered.heal_now(Task::Scrub, &mut |_| true).unwrap().findings.is_empty());
        assert_eq!(recovered.status().unwrap().health, Health::Healthy);
    }
}

#[test]
fn streams_read_each_byte_once_however_many_share_the_cache() {
    const LENGTH: usize = 12 << 20;
    const READ_BYTES: usize = 128 << 10;
    for (streams, cache_bytes) in [(1, 64 << 20), (3, 64 << 20), (12, 64 << 20), (12, 8 << 20), (3, 1 << 20)]
    {
        let world = world(6, Features::default());
        world.machine().cache_bytes = cache_bytes;
        let pool = world.open(Access::Write).unwrap();
        let files: Vec<_> = (0..streams).map(|number| make(&pool, &number.to_string(), 0)).collect();
        for (file, offset) in
            files.iter().flat_map(|file| (0..LENGTH).step_by(1 << 20).map(move |at| (file, at)))
        {
            pool.fs()
                .write(*file, offset as u64, &vec![(offset >> 20) as u8; 1 << 20], Writer::default())
                .unwrap();
        }
        pool.parts().write_path.flush().unwrap();
        let read_bytes =
            || pool.parts().objects.devices.slots().map(|slot| slot.meter.read_bytes()).sum::<u64>();
        let (before, mut was_ahead) = (read_bytes(), false);
        for offset in (0..LENGTH).step_by(READ_BYTES) {
            for file in &files {
                assert!(
                    pool.fs().read(*file, offset as u64, READ_BYTES).unwrap()
                        == [(offset >> 20) as u8; READ_BYTES]
                );
            }
            was_ahead |= read_bytes() - before > (streams * (offset + (5 << 20))) as u64;
        }
        let ratio = (read_bytes() - before) as f64 / (streams * LENGTH) as f64;
        assert!(
            ratio < 1.1,
            "{streams} streams with {cache_bytes} bytes of cache read {ratio} times their size"
        );
        assert_eq!(was_ahead, cache_bytes / streams > 16 << 20, "{streams} streams, {cache_bytes} bytes");
    }
}
