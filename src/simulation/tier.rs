//! What lands on the tier, when it leaves, and what is left when the tier is full or lost.

use std::ops::Range;
use std::time::Duration;

use super::driver::Driver;
use super::elastic::{assert_filled, fill, free_bytes, layout};
use super::jobs::change;
use super::observe::{assert_consistent, assert_no_leak};
use super::snapshots::make;
use super::world::{Features, World};
use crate::admin::{AdminError, Change, Health, NewTier, PolicyAdmin, TierAdmin, TierCommand};
use crate::config::NewPolicy;
use crate::fs::{Inode, InodeId, Writer};
use crate::ids::PolicyId;
use crate::pool::{Access, Choice, Pool};

const SLOW: Range<usize> = 0..4;
const FAST: Range<usize> = 4..7;
const FAST_BYTES: u64 = 8 << 20;
const KEEP: Duration = Duration::from_secs(3600);
const SMALL_BYTES: u64 = 20_000;
const FLUSH: TierCommand = TierCommand::Flush { is_dry_run: false };

fn set(pool: &Pool, allows_weaker: bool) -> Result<(), AdminError> {
    let new = NewTier { policy: "fast".into(), keep: KEEP, small_bytes: SMALL_BYTES, allows_weaker };
    TierAdmin::of(pool).run(&TierCommand::Set(new), &mut |_| true).map(drop)
}

/// A 2+2 pool, and a policy `fast` on three more drives.
fn pool_with(fast_scheme: &str) -> (World, Pool) {
    let capacities: Vec<_> = SLOW.map(|_| 2 * FAST_BYTES).chain(FAST.map(|_| FAST_BYTES)).collect();
    let world = World::with_pool(1, &capacities, layout("2+2"), Features::default(), 0);
    let pool = world.open(Access::Write).unwrap();
    let fast = NewPolicy {
        name: "fast".into(),
        layout: layout(fast_scheme),
        is_elastic: false,
        compression: None,
        repair_threshold: None,
        devices: FAST.map(|number| number.to_string()).collect(),
        is_deprecated: false,
    };
    PolicyAdmin::of(&pool).add(&fast).unwrap();
    (world, pool)
}

fn tiered_pool() -> (World, Pool) {
    let (world, pool) = pool_with("1+2");
    set(&pool, false).unwrap();
    pool.gc().unwrap();
    (world, pool)
}

/// For each object of a file, whether it is on the tier; without repeats.
fn on_tier(pool: &Pool, name: &str) -> Vec<bool> {
    pool.parts().write_path.flush().unwrap();
    let (id, _) = pool.fs().lookup(InodeId::ROOT, name.as_bytes()).unwrap();
    let objects = pool.parts().reader.objects_of(id).unwrap();
    let mut places: Vec<_> = objects.iter().map(|object| object.policy != PolicyId::DEFAULT).collect();
    places.sort_unstable();
    places.dedup();
    places
}

fn pass(world: &World, pool: &Pool, time: Duration) {
    for _ in 0..4 {
        world.machine().elapsed += time / 4;
        pool.watch_step().and(pool.commit_step()).and(pool.tidy_step()).unwrap();
        pool.tier_step().unwrap();
    }
}

fn lose_the_tier(world: &World) {
    FAST.for_each(|number| world.machine().drives[number].unplug());
}

#[test]
fn small_writes_change_no_hard_disk_and_outlast_a_power_cut_and_two_fast_drives() {
    let (world, pool) = tiered_pool();
    let before = world.disks();
    (0..20).for_each(|number| _ = fill(&pool, &number.to_string(), 3000));
    pass(&world, &pool, KEEP / 2);
    fill(&pool, "last", 3000);
    assert!(SLOW.into_iter().all(|number| world.disks()[number].reads_as(&before[number])));

    world.machine().requests_until_crash = Some(0);
    drop(pool);
    let mut machine = world.machine();
    machine.cut_power();
    machine.requests_until_crash = None;
    machine.drives[FAST][..2].iter_mut().for_each(|drive| drive.unplug());
    drop(machine);
    let pool = world.open(Access::Write).unwrap();
    ["0", "19", "last"].into_iter().for_each(|name| assert_filled(&pool, name, 3000));
}

#[test]
fn after_its_time_data_leaves_but_files_that_are_still_small_stay() {
    let (world, pool) = tiered_pool();
    let files = [("small", SMALL_BYTES), ("large", 500_000), ("grown", 1000)];
    files.iter().for_each(|(name, length)| _ = fill(&pool, name, *length));
    let (grown, _) = pool.fs().lookup(InodeId::ROOT, b"grown").unwrap();
    pool.fs().write(grown, 1000, &[0; SMALL_BYTES as usize], Writer::default()).unwrap();
    pass(&world, &pool, KEEP / 2);
    assert_eq!(files.map(|(name, _)| on_tier(&pool, name)), [[true], [true], [true]]);

    pool.close().unwrap();
    drop(pool);
    let pool = world.open(Access::Write).unwrap();
    pass(&world, &pool, 10 * KEEP);
    assert_eq!(files.map(|(name, _)| on_tier(&pool, name)), [[true], [false], [false]]);
    assert_eq!(pool.status().unwrap().tier.unwrap().small_file_bytes, SMALL_BYTES);
    assert_filled(&pool, "small", SMALL_BYTES);
    assert_filled(&pool, "large", 500_000);
    assert_filled(&pool, "grown", 1000 + SMALL_BYTES);
    pool.gc().unwrap();
    assert_no_leak(&world, &pool);
    assert_consistent(&pool);
}

#[test]
fn a_stream_goes_past_a_full_tier_which_then_makes_room() {
    let (world, pool) = tiered_pool();
    let length = fill(&pool, "stream", 2 * FAST_BYTES);
    assert_eq!((length, on_tier(&pool, "stream")), (2 * FAST_BYTES, vec![false, true]));
    fill(&pool, "small", 100);
    assert_eq!(on_tier(&pool, "small"), [true]);
    let stored_bytes = || pool.status().unwrap().tier.unwrap().stored_bytes;
    assert!(stored_bytes() > FAST_BYTES / 3);
    pass(&world, &pool, Duration::from_secs(20));
    assert!(stored_bytes() < FAST_BYTES / 3);
    assert_filled(&pool, "stream", length);
}

#[test]
fn a_full_pool_has_kept_room_for_all_that_is_on_the_tier() {
    let (world, pool) = tiered_pool();
    let promised = free_bytes(&pool);
    let length = fill(&pool, "file", u64::MAX);
    assert!(length.abs_diff(promised) < promised / 20, "{length} bytes fitted, of {promised}");
    TierAdmin::of(&pool).run(&FLUSH, &mut |_| true).unwrap();
    pool.close().unwrap();
    drop(pool);
    lose_the_tier(&world);
    assert_filled(&world.open(Access::Write).unwrap(), "file", length);
}

#[test]
fn a_tier_that_loses_a_drive_is_passed_by_and_emptied() {
    let (world, pool) = tiered_pool();
    fill(&pool, "before", 1000);
    assert_eq!(on_tier(&pool, "before"), [true]);
    world.machine().drives[FAST.start].unplug();
    pool.watch_step().unwrap();
    fill(&pool, "after", 1000);
    assert_eq!((on_tier(&pool, "after"), pool.status().unwrap().margin), (vec![false], 1));
    pass(&world, &pool, Duration::from_secs(200));
    assert_eq!((on_tier(&pool, "before"), pool.status().unwrap().margin), (vec![false], 2));

    lose_the_tier(&world);
    pool.watch_step().unwrap();
    ["before", "after"].into_iter().for_each(|name| assert_filled(&pool, name, 1000));
    assert_eq!(fill(&pool, "without", 1000), 1000);
}

#[test]
fn a_tier_that_is_lost_with_the_journal_costs_nothing_that_had_left_it() {
    let (world, pool) = tiered_pool();
    for name in ["kept", "deleted"] {
        fill(&pool, name, 30_000);
    }
    pass(&world, &pool, 4 * KEEP);
    assert_eq!(on_tier(&pool, "kept"), [false]);
    pool.fs().unlink(InodeId::ROOT, b"deleted").unwrap();
    let removed = pool.parts().objects.removed_objects();
    pass(&world, &pool, Duration::from_secs(400));
    assert!(pool.parts().objects.removed_objects() > removed, "nothing was compacted");

    world.machine().requests_until_crash = Some(0);
    drop(pool);
    world.machine().requests_until_crash = None;
    lose_the_tier(&world);
    let pool = world.open_choosing(&Choice { accepts_loss: true, ..Choice::default() }).unwrap();
    assert_filled(&pool, "kept", 30_000);
}

#[test]
fn a_weaker_tier_must_be_allowed_and_then_is_the_margin() {
    let (_, pool) = pool_with("1+1");
    assert!(set(&pool, false).unwrap_err().to_string().contains("--allow-weaker"));
    set(&pool, true).unwrap();
    let verdict = || pool.status().map(|status| (status.health, status.margin)).unwrap();
    assert_eq!(verdict(), (Health::Healthy, 1));
    fill(&pool, "file", 100_000);
    assert_eq!((on_tier(&pool, "file"), verdict()), (vec![true], (Health::Healthy, 1)));
    TierAdmin::of(&pool).run(&TierCommand::Off { is_dry_run: false }, &mut |_| true).unwrap();
    assert_eq!((on_tier(&pool, "file"), verdict()), (vec![false], (Health::Healthy, 2)));
}

#[test]
fn what_is_read_often_is_read_from_the_tier_also_after_a_remount_and_a_bad_copy_is_passed_over() {
    let (world, pool) = tiered_pool();
    let length = fill(&pool, "hot", 1 << 20);
    TierAdmin::of(&pool).run(&FLUSH, &mut |_| true).unwrap();
    for _ in 0..4 {
        assert_filled(&pool, "hot", length);
        pool.tier_step().unwrap();
    }
    assert!(pool.status().unwrap().tier.unwrap().cached_bytes >= length);
    pool.close().unwrap();
    drop(pool);

    let blind = world.copy();
    let pool = blind.open(Access::Write).unwrap();
    pool.tier_step().unwrap();
    SLOW.for_each(|number| blind.machine().drives[number].unplug());
    assert_filled(&pool, "hot", length);

    let pool = world.open(Access::Write).unwrap();
    pool.tier_step().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    FAST.for_each(|number| (0..100).for_each(|_| world.machine().drives[number].flip_a_bit(&mut random)));
    assert_filled(&pool, "hot", length);
}

#[test]
fn a_flush_that_would_lower_the_margin_fails_and_moves_nothing_also_just_after_a_mount() {
    let (world, pool) = tiered_pool();
    fill(&pool, "file", 100_000);
    pool.close().unwrap();
    drop(pool);
    world.machine().drives[0].unplug();
    let pool = world.open(Access::Write).unwrap();
    let refusal = TierAdmin::of(&pool).run(&FLUSH, &mut |_| true).map(drop).unwrap_err();
    assert!(refusal.to_string().contains("devices are away"), "{refusal}");
    assert_eq!(on_tier(&pool, "file"), [true]);
}

#[test]
fn devices_that_the_stored_data_needs_are_not_left_to_the_tier() {
    let (_, pool) = pool_with("1+2");
    fill(&pool, "file", 9 * FAST_BYTES / 2);
    assert!(set(&pool, false).unwrap_err().to_string().contains("would hold"));
    assert!(pool.status().unwrap().tier.is_none());
}

#[test]
fn a_file_whose_policy_has_been_removed_leaves_the_tier_like_any_other() {
    let (_, pool) = tiered_pool();
    let file = make(&pool, "file", 0);
    let removed = pool.parts().objects.topology().next_policy;
    pool.parts()
        .namespace
        .change(|transaction| {
            Inode { policy: removed, ..Inode::load(transaction, file)? }.save(transaction, file);
            Ok(())
        })
        .unwrap();
    (0..10).for_each(|offset| _ = pool.fs().write(file, offset, b"x", Writer::default()).unwrap());
    assert_eq!(
        (on_tier(&pool, "file"), pool.parts().reader.objects_of(file).unwrap().len()),
        (vec![true], 1)
    );
    TierAdmin::of(&pool).run(&FLUSH, &mut |_| true).unwrap();
    assert_eq!(on_tier(&pool, "file"), [false]);
}

#[test]
fn a_device_leaves_an_elastic_tier_that_has_data_on_it() {
    let (_, pool) = pool_with("2+1");
    PolicyAdmin::of(&pool).make_elastic("fast").unwrap();
    set(&pool, true).unwrap();
    fill(&pool, "before", 100_000);
    assert_eq!(on_tier(&pool, "before"), [true]);
    change(&pool, Change::Remove { old: FAST.start.to_string() });
    fill(&pool, "after", 100_000);
    assert_eq!((on_tier(&pool, "after"), pool.status().unwrap().health), (vec![true], Health::Healthy));
    assert_filled(&pool, "before", 100_000);
}
