//! What the random runs do not judge of snapshots: the space that each holds, and the schedule.

use std::time::Duration;

use super::world::{Features, OWNER, World};
use crate::archive::{Layout, SegmentSize};
use crate::codec::CodeType;
use crate::fs::{Filesystem, InodeId, Kind, NewInode, Schedule, Writer};
use crate::pool::Access;

pub fn world() -> World {
    world_with("2+1")
}

pub fn world_with(scheme: &str) -> World {
    let layout = Layout {
        code: CodeType::RsVand,
        scheme: scheme.parse().unwrap(),
        segment_size: SegmentSize::DEFAULT,
    };
    World::with_pool(1, &[64 << 20; 3], layout, Features::default(), 0)
}

pub fn make(fs: &Filesystem, name: &str, length: usize) -> InodeId {
    let (id, _) =
        fs.create(InodeId::ROOT, Some(name.as_bytes()), &NewInode::new(Kind::File, 0o600, OWNER)).unwrap();
    fs.write(id, 0, &vec![1; length], Writer::default()).unwrap();
    id
}

/// By each snapshot alone, and by all.
pub fn held(fs: &Filesystem) -> (Vec<u64>, u64) {
    fs.free_unused().unwrap();
    let all = fs.snapshots().unwrap();
    (all.snapshots.iter().map(|one| one.held_bytes).collect(), all.held_bytes)
}

#[test]
fn a_snapshot_holds_exactly_what_nothing_else_uses() {
    let pool = world().open(Access::Write).unwrap();
    let fs = &pool.fs;
    let (edited, _, source, clone) =
        (make(fs, "edited", 50_000), make(fs, "both", 700), make(fs, "source", 90), make(fs, "clone", 0));
    fs.clone_range((source, 0), (clone, 0), 90).unwrap();
    fs.take_snapshot("first").unwrap();
    assert_eq!(held(fs), (vec![0], 0));

    fs.write(edited, 1000, &[2; 3000], Writer::default()).unwrap();
    fs.unlink(InodeId::ROOT, b"source").unwrap();
    make(fs, "second only", 20_000);
    // It is still open, but no snapshot can reach it.
    fs.hold(make(fs, "unlinked", 400_000));
    fs.unlink(InodeId::ROOT, b"unlinked").unwrap();
    fs.take_snapshot("second").unwrap();
    fs.release_all();
    fs.unlink(InodeId::ROOT, b"second only").unwrap();
    fs.unlink(InodeId::ROOT, b"both").unwrap();
    assert_eq!(held(fs), (vec![3000, 20_000], 23_700));

    fs.delete_snapshot("second").unwrap();
    assert_eq!(held(fs), (vec![3700], 3700));
    fs.delete_snapshot("first").unwrap();
    assert_eq!(held(fs), (vec![], 0));
}

#[test]
fn the_schedule_keeps_the_last_of_each_period_and_rests_while_nothing_changes() {
    let world = world();
    world.machine().clock_offset_seconds = 21 * 3600;
    let pool = world.open(Access::Write).unwrap();
    let names = |fs: &Filesystem| {
        fs.snapshots().unwrap().snapshots.into_iter().map(|one| one.name).collect::<Vec<_>>()
    };
    let an_hour_passes = |fs: &Filesystem| {
        world.machine().elapsed += Duration::from_secs(3600);
        fs.tidy_step().and(fs.sync()).unwrap();
    };
    pool.fs.take_snapshot("hourly-by-hand").unwrap();
    pool.fs.set_schedule(Schedule { hourly: 2, daily: 2 }).unwrap();
    for hour in 0..4 {
        make(&pool.fs, &hour.to_string(), 10);
        an_hour_passes(&pool.fs);
    }
    let expected = [
        "hourly-by-hand",
        "daily-1970-01-01",
        "hourly-1970-01-02T00",
        "daily-1970-01-02",
        "hourly-1970-01-02T01",
    ];
    assert_eq!(names(&pool.fs), expected);
    (0..10).for_each(|_| an_hour_passes(&pool.fs));
    assert_eq!(names(&pool.fs), expected);

    drop(pool);
    let pool = world.open(Access::Write).unwrap();
    an_hour_passes(&pool.fs);
    assert_eq!(names(&pool.fs)[2..], ["daily-1970-01-02", "hourly-1970-01-02T01", "hourly-1970-01-02T12"]);
}
