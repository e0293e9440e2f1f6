//! What the random runs do not judge of snapshots: the space that each holds, and the schedule.

use std::time::Duration;

use super::world::{Features, OWNER, World};
use crate::archive::{Layout, SegmentSize};
use crate::codec::CodeType;
use crate::fs::namespace::{ROOT_VOLUME, Schedule};
use crate::fs::{InodeId, Kind, NewInode, Writer};
use crate::pool::Access;
use crate::pool::Pool;
use crate::simulation::driver::Driver;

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

pub fn make(pool: &Pool, name: &str, length: usize) -> InodeId {
    let (id, _) = pool
        .fs()
        .create(InodeId::ROOT, Some(name.as_bytes()), &NewInode::new(Kind::File, 0o600, OWNER))
        .unwrap();
    pool.fs().write(id, 0, &vec![1; length], Writer::default()).unwrap();
    id
}

/// The bytes that each snapshot alone holds, and that all hold together.
pub fn held(pool: &Pool) -> (Vec<u64>, u64) {
    pool.parts().reclaimer.free_unused().unwrap();
    let all = pool.snapshots().list(ROOT_VOLUME).unwrap();
    (all.snapshots.iter().map(|one| one.held_bytes).collect(), all.held_bytes)
}

#[test]
fn a_snapshot_holds_exactly_what_nothing_else_uses() {
    let pool = world().open(Access::Write).unwrap();
    let (edited, _, source, clone) = (
        make(&pool, "edited", 50_000),
        make(&pool, "both", 700),
        make(&pool, "source", 90),
        make(&pool, "clone", 0),
    );
    pool.fs().clone_range((source, 0), (clone, 0), 90).unwrap();
    pool.take_snapshot("first").unwrap();
    assert_eq!(held(&pool), (vec![0], 0));

    pool.fs().write(edited, 1000, &[2; 3000], Writer::default()).unwrap();
    pool.fs().unlink(InodeId::ROOT, b"source").unwrap();
    make(&pool, "second only", 20_000);
    // This file is still open, but no snapshot can reach it.
    pool.fs().hold(make(&pool, "unlinked", 400_000));
    pool.fs().unlink(InodeId::ROOT, b"unlinked").unwrap();
    pool.take_snapshot("second").unwrap();
    pool.parts().holds.release_all();
    pool.fs().unlink(InodeId::ROOT, b"second only").unwrap();
    pool.fs().unlink(InodeId::ROOT, b"both").unwrap();
    assert_eq!(held(&pool), (vec![3000, 20_000], 23_700));

    pool.delete_snapshot("second").unwrap();
    assert_eq!(held(&pool), (vec![3700], 3700));
    pool.delete_snapshot("first").unwrap();
    assert_eq!(held(&pool), (vec![], 0));
}

#[test]
fn the_schedule_keeps_the_last_of_each_period_and_rests_while_nothing_changes() {
    let world = world();
    world.machine().clock_offset_seconds = 21 * 3600;
    let pool = world.open(Access::Write).unwrap();
    let names = |pool: &Pool| {
        pool.snapshots()
            .list(ROOT_VOLUME)
            .unwrap()
            .snapshots
            .into_iter()
            .map(|one| one.name)
            .collect::<Vec<_>>()
    };
    let an_hour_passes = |pool: &Pool| {
        world.machine().elapsed += Duration::from_secs(3600);
        pool.tidy_step().and(pool.fs().sync()).unwrap();
    };
    pool.take_snapshot("hourly-by-hand").unwrap();
    pool.snapshots()
        .set_schedule(ROOT_VOLUME, Schedule { hourly: 2, daily: 2, ..Schedule::default() })
        .unwrap();
    for hour in 0..4 {
        make(&pool, &hour.to_string(), 10);
        an_hour_passes(&pool);
    }
    let expected = [
        "hourly-by-hand",
        "daily-1970-01-01",
        "hourly-1970-01-02T00",
        "daily-1970-01-02",
        "hourly-1970-01-02T01",
    ];
    assert_eq!(names(&pool), expected);
    (0..10).for_each(|_| an_hour_passes(&pool));
    assert_eq!(names(&pool), expected);

    drop(pool);
    let pool = world.open(Access::Write).unwrap();
    an_hour_passes(&pool);
    assert_eq!(names(&pool)[2..], ["daily-1970-01-02", "hourly-1970-01-02T01", "hourly-1970-01-02T12"]);
}
