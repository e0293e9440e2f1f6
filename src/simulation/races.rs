//! Real threads on the simulated disks, for the races that one thread cannot meet.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;

use super::observe::{assert_consistent, assert_no_leak};
use super::world::{Features, OWNER, World};
use crate::admin::FileName;
use crate::admin::PolicyAdmin;
use crate::archive::Layout;
use crate::codec::{CodeType, Scheme};
use crate::config::NewPolicy;
use crate::fs::{InodeId, Kind, NewInode, Writer};
use crate::maintenance::Defragmenter;
use crate::maintenance::Task;
use crate::object::Compression;
use crate::pool::Access;
use crate::pool::Pool;
use crate::simulation::driver::Driver;

const WRITERS: u32 = 4;
const FILE_BYTES: usize = 150_000;

/// Overwrites a file of its own at random, checking each read. Returns the file and its bytes.
fn write_and_check(pool: &Pool, stream: u32) -> (InodeId, Vec<u8>) {
    let mut random = Rng::with_seed(stream.into());
    let new = NewInode::new(Kind::File, 0o600, OWNER);
    let (id, _) = pool.fs().create(InodeId::ROOT, Some(stream.to_string().as_bytes()), &new).unwrap();
    let mut expected = vec![0; FILE_BYTES];
    let writer = Writer { stream, drops_privileges: false };
    pool.fs().write(id, 0, &expected, writer).unwrap();
    for _ in 0..1500 {
        let offset = random.usize(..FILE_BYTES);
        let max_length = if random.u8(..8) == 0 { 90_000 } else { 3000 };
        let part = &mut expected[offset..FILE_BYTES.min(offset + random.usize(1..max_length))];
        match random.u8(..10) {
            0 => pool.fs().sync().unwrap(),
            1..=5 => assert!(pool.fs().read(id, offset as u64, part.len()).unwrap() == *part),
            _ => {
                random.fill(part);
                pool.fs().write(id, offset as u64, part, writer).unwrap();
            }
        }
    }
    pool.fs().sync().unwrap();
    (id, expected)
}

/// Requires that a snapshot reads the same twice, whatever happens to the files in between.
fn check_a_snapshot(pool: &Pool) {
    let top = pool.take_snapshot("now").unwrap();
    let contents = || {
        let files = pool.fs().list(top, 0, usize::MAX).unwrap().into_iter();
        files.map(|file| pool.fs().read(file.id, 0, FILE_BYTES).unwrap()).collect::<Vec<_>>()
    };
    let first = contents();
    std::thread::sleep(Duration::from_millis(5));
    assert!(contents() == first);
    pool.delete_snapshot("now").unwrap();
}

#[test]
fn writers_and_readers_lose_nothing_beside_compaction_checkpoints_repair_migration_and_snapshots() {
    let layout = Layout {
        code: CodeType::RsVand,
        scheme: Scheme::new(4, 2).unwrap(),
        segment_size: 20_000.try_into().unwrap(),
    };
    let features = Features { compression: Compression::Zstd, encrypts: true };
    let world = World::with_pool(1, &[8 << 20; 6], layout, features, 2);
    let pool = world.open(Access::Write).unwrap();
    let is_done = AtomicBool::new(false);
    for (name, scheme) in [("strong", "2+3"), ("same", "3+2")] {
        let (name, layout) = (name.into(), Layout { scheme: scheme.parse().unwrap(), ..layout });
        let new = NewPolicy {
            is_elastic: false,
            name,
            layout,
            compression: None,
            repair_threshold: None,
            devices: Vec::new(),
            is_deprecated: false,
        };
        PolicyAdmin::of(&pool).add(&new).unwrap();
    }
    let mut defragmenter = Defragmenter::new(pool.parts());
    let mut names = ["strong", "same", "default"].into_iter().cycle();
    let steps: [&mut (dyn FnMut() + Send); 9] = [
        &mut || {
            PolicyAdmin::of(&pool)
                .set(&FileName::Inode(1), names.next().unwrap(), true, false, &mut |_| true)
                .unwrap();
        },
        &mut || check_a_snapshot(&pool),
        &mut || assert_consistent(&pool),
        &mut || defragmenter.step().map(|_| ()).unwrap(),
        &mut || pool.gc().map(|_| ()).unwrap(),
        &mut || pool.commit_step().unwrap(),
        &mut || pool.watch_step().and(pool.tidy_step()).unwrap(),
        &mut || pool.heal_step().unwrap(),
        &mut || assert!(pool.heal_now(Task::Scrub, &mut |_| true).unwrap().findings.is_empty()),
    ];
    let files: Vec<_> = std::thread::scope(|scope| {
        for step in steps {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    step();
                    world.machine().elapsed += Duration::from_millis(200);
                    std::thread::sleep(Duration::from_millis(1));
                }
            });
        }
        let pool = &pool;
        let writers: Vec<_> =
            (0..WRITERS).map(|stream| scope.spawn(move || write_and_check(pool, stream))).collect();
        let files = writers.into_iter().map(|writer| writer.join()).collect();
        is_done.store(true, Ordering::Relaxed);
        files
    });

    world.machine().requests_until_crash = Some(0);
    drop(pool);
    let mut machine = world.machine();
    machine.cut_power();
    machine.requests_until_crash = None;
    machine.drives[..2].iter_mut().for_each(|drive| drive.disk.wipe());
    drop(machine);
    let pool = world.open(Access::Write).unwrap();
    for (id, expected) in files.into_iter().map(Result::unwrap) {
        assert!(pool.fs().read(id, 0, FILE_BYTES).unwrap() == expected);
    }
    pool.heal_now(Task::Repair, &mut |_| true).unwrap();
    pool.gc().unwrap();
    assert_no_leak(&world, &pool);
}
