//! What the random runs do not judge of defragmentation: that it helps, shares, and comes to rest.

use std::time::Duration;

use fastrand::Rng;

use super::disk::Node;
use super::snapshots::{held, make, world};
use super::world::World;
use crate::fs::{InodeId, Writer};
use crate::maintenance::Defragmenter;
use crate::pool::Access;
use crate::pool::Pool;
use crate::simulation::driver::Driver;

const FILE_BYTES: usize = 128 << 10;

/// Writes runs of 500 bytes in a random order, `step` apart, each batch to an object of its own.
fn scatter(pool: &Pool, step: usize) -> (InodeId, Vec<u8>) {
    let (id, mut random) = (make(pool, "file", 0), Rng::with_seed(1));
    let mut offsets: Vec<_> = (0..FILE_BYTES - 500).step_by(step).collect();
    let mut expected = vec![0; offsets[offsets.len() - 1] + 500];
    random.shuffle(&mut offsets);
    for batch in offsets.chunks(offsets.len().div_ceil(4)) {
        for &offset in batch {
            random.fill(&mut expected[offset..][..500]);
            pool.fs().write(id, offset as u64, &expected[offset..][..500], Writer::default()).unwrap();
        }
        pool.parts().write_path.flush().unwrap();
    }
    (id, expected)
}

/// Leaves the pool alone, and requires that it stops changing.
fn rest(world: &World, pool: &Pool) {
    let version_after_a_while = || {
        for _ in 0..20 {
            world.machine().elapsed += Duration::from_secs(15);
            pool.tidy_step().and(pool.fs().sync()).unwrap();
        }
        pool.parts().namespace.version()
    };
    assert_eq!(version_after_a_while(), version_after_a_while());
}

#[test]
fn a_scattered_file_ends_up_in_one_object_with_its_times_and_its_snapshot_shares_it() {
    for has_snapshot in [false, true] {
        let world = world();
        let pool = world.open(Access::Write).unwrap();
        let (id, expected) = scatter(&pool, 500);
        let snapshot = has_snapshot.then(|| pool.take_snapshot("before").unwrap());
        let times = || pool.fs().inode(id).map(|inode| [inode.modified, inode.changed]).unwrap();
        let before = times();
        assert_eq!(pool.parts().reader.objects_of(id).unwrap().len(), 4);
        rest(&world, &pool);
        for id in snapshot.map(|top| pool.fs().lookup(top, b"file").unwrap().0).into_iter().chain([id]) {
            assert_eq!(pool.parts().reader.objects_of(id).unwrap().len(), 1);
            assert!(pool.fs().read(id, 0, FILE_BYTES).unwrap() == expected);
        }
        assert_eq!((times(), held(&pool).1), (before, 0));
    }
}

#[test]
fn holes_are_no_reason_to_rewrite_a_file() {
    let world = world();
    let pool = world.open(Access::Write).unwrap();
    let (id, expected) = scatter(&pool, 1000);
    let before = pool.parts().reader.objects_of(id).unwrap();
    assert!(pool.fs().inode(id).unwrap().fragmentation_count > 32);
    rest(&world, &pool);
    assert_eq!(
        (pool.parts().reader.objects_of(id).unwrap(), pool.fs().inode(id).unwrap().fragmentation_count),
        (before, 0)
    );
    assert!(pool.fs().read(id, 0, FILE_BYTES).unwrap() == expected);
}

#[test]
fn a_lost_block_keeps_only_its_own_stretch_of_a_file_scattered() {
    let world = world();
    let pool = world.open(Access::Write).unwrap();
    let (id, expected) = scatter(&pool, 500);
    let mut before = pool.parts().reader.objects_of(id).unwrap();
    before.sort_by_key(|object| object.id);
    // The last block of the first object is so short that it is in one run.
    let last = before[0].hashes_position() as usize - 9;
    for place in pool.parts().objects.devices.inventory.places(before[0].id) {
        let disk = &mut world.machine().drives[usize::from(place.device.0)].disk;
        let Node::File(number) = disk.names[&place.name.path()] else { panic!("an archive is a file") };
        disk.files.get_mut(&number).unwrap().flipped.extend((place.name.index > 0).then_some((last, 1)));
    }
    pool.parts().objects.forget_cached(&before[0]);
    let readable = || -> Vec<_> {
        let reads = |offset: &usize| {
            pool.fs().read(id, *offset as u64, 100).is_ok_and(|bytes| expected[*offset..].starts_with(&bytes))
        };
        (0..expected.len()).step_by(100).filter(reads).collect()
    };
    let was_readable = readable();
    assert!(was_readable.len() < expected.len() / 100);
    assert!(Defragmenter::new(pool.parts()).step().unwrap());
    pool.parts().write_path.flush().unwrap();
    assert!(pool.parts().reader.objects_of(id).unwrap().len() > before.len(), "no stretch was rewritten");
    rest(&world, &pool);
    assert_eq!(readable(), was_readable);
}
