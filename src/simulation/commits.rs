//! The checks that make a commit safe, each tested at a moment when nothing else protects the data.

use std::sync::Arc;

use super::disk::{File, Node};
use super::snapshots::{make, world, world_with};
use super::world::{Fault, World};
use crate::admin::Health;
use crate::device::{JOURNAL_DIRECTORY, ROOT_PATH};
use crate::fs::InodeId;
use crate::meta::{MetaError, Roots};
use crate::pool::{Access, Choice, Pool};
use crate::simulation::driver::Driver;

const BATCH_BYTES: usize = 4096;

fn has(pool: &Pool, name: &str) -> bool {
    pool.fs().lookup(InodeId::ROOT, name.as_bytes()).is_ok()
}

/// Changes the bytes of every copy of the journal.
fn edit_journals(world: &World, mut edit: impl FnMut(&mut Vec<u8>)) {
    for drive in &mut world.machine().drives {
        for (_, node) in drive.disk.names.iter().filter(|(path, _)| path.starts_with(JOURNAL_DIRECTORY)) {
            if let Node::File(number) = node {
                edit(Arc::make_mut(&mut drive.disk.files.get_mut(number).unwrap().visible));
            }
        }
    }
}

/// Makes each file in a batch of its own, after the opening batch, and returns the journal's bytes.
fn journal_with(world: &World, pool: &Pool, names: &[&str]) -> Vec<u8> {
    for name in names {
        make(pool, name, 10);
        pool.fs().sync().unwrap();
    }
    let mut journal = Vec::new();
    edit_journals(world, |bytes| journal = bytes.clone());
    journal
}

#[test]
fn a_hole_in_the_middle_of_the_journal_is_not_taken_for_its_end() {
    let world = world();
    journal_with(&world, &world.open(Access::Write).unwrap(), &["a", "b", "c"]);
    edit_journals(&world, |bytes| bytes[2 * BATCH_BYTES + 30] ^= 1);
    let before = world.disks();
    let pool = world.open(Access::Write).unwrap();
    assert!(!pool.fs().is_writable() && pool.status().unwrap().health == Health::Damaged);
    assert_eq!(["a", "b", "c"].map(|name| has(&pool, name)), [true, false, false]);
    world.assert_disks_are(&before, "an open without the journal");

    let pool = world.open_choosing(&Choice { accepts_loss: true, ..Choice::default() }).unwrap();
    assert!(pool.fs().is_writable() && pool.status().unwrap().health == Health::Healthy);
    assert_eq!(["a", "b", "c"].map(|name| has(&pool, name)), [true, false, false]);
}

#[test]
fn a_batch_that_does_not_follow_from_the_one_before_is_not_replayed() {
    // Two copies of a pool give their next journals the same name.
    let (world, before) = (world(), world());
    let other = journal_with(&before, &before.open(Access::Write).unwrap(), &["x", "y"]);
    journal_with(&world, &world.open(Access::Write).unwrap(), &["a", "b"]);
    let second = 2 * BATCH_BYTES..3 * BATCH_BYTES;
    edit_journals(&world, |bytes| bytes[second.clone()].copy_from_slice(&other[second.clone()]));
    let pool = world.open(Access::Write).unwrap();
    assert_eq!((has(&pool, "a"), has(&pool, "y"), pool.fs().is_writable()), (true, false, false));
}

#[test]
fn a_device_takes_no_root_from_below_its_promise() {
    let world = world();
    let first = world.open(Access::Write).unwrap();
    let devices = world.discover();
    let mut successor = Roots::read(&devices).unwrap();
    successor.claim(&devices).unwrap();
    let before = world.disks();
    assert!(matches!(first.parts().root.scrub(), Err(MetaError::NoMajority { accepted: 0, .. })));
    let root = |disk: &super::disk::Disk| disk.file(ROOT_PATH).ok().map(|file| file.visible.clone());
    assert!(world.disks().iter().map(root).eq(before.iter().map(root)));
}

#[test]
fn the_checkpoint_of_a_root_in_doubt_is_not_freed() {
    let before = world_with("1+2");
    let mut doubts = 0;
    for requests in 1..300 {
        let world = before.copy();
        let pool = world.open(Access::Write).unwrap();
        make(&pool, "file", 10);
        pool.parts().write_path.flush().unwrap();
        world.machine().fault_after = Some((requests, Fault::Full, vec![1, 2]));
        let outcome = pool.parts().durability.checkpoint();
        world.machine().fault_after = None;
        world.machine().drives.iter_mut().for_each(|drive| drive.fault = None);
        if !matches!(outcome, Err(MetaError::NoMajority { accepted: 1, .. })) {
            continue;
        }
        // One device has the new root, and the next mount would elect it.
        doubts += 1;
        pool.parts().objects.devices.refresh();
        let mut garbage = pool.parts().objects.strays(usize::MAX);
        pool.parts().catalog.each_object(|object| _ = garbage.remove(&object.id)).unwrap();
        pool.parts().durability.needed_objects().iter().for_each(|object| _ = garbage.remove(object));
        pool.parts().objects.remove_objects(&garbage);
        drop(pool);
        world.machine().index = File::default();
        assert!(has(&world.open(Access::Write).unwrap(), "file"), "after {requests} requests");
    }
    assert!(doubts > 0);
}
