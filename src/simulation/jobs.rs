//! Pausing and cancelling jobs.

use std::time::Duration;

use super::driver::Driver;
use super::observe::{assert_consistent, assert_no_leak};
use super::snapshots::{make, world};
use super::world::{Fault, OWNER, World};
use crate::admin::{
    AdminError, Change, DeviceAdmin, FileName, Health, JobAction, JobAdmin, NewDevice, PolicyAdmin,
};
use crate::archive::{Layout, SegmentSize};
use crate::codec::CodeType;
use crate::config::NewPolicy;
use crate::fs::{InodeId, Kind, NewInode, PolicyChange};
use crate::heal::Deferral;
use crate::ids::{DeviceId, PolicyId};
use crate::maintenance::{
    Interrupt, JobError, JobKind, JobState, Outcome, Priority, Progress, RepairPass, Report, Scope,
    StartedBy, Task, Terms,
};
use crate::object::Place;
use crate::pool::{Access, Pool};

fn filled(world: &World) -> Pool {
    let pool = world.open(Access::Write).unwrap();
    for number in 0..12 {
        make(&pool, &number.to_string(), 100_000);
        pool.parts().write_path.flush().unwrap();
    }
    pool
}

pub fn change(pool: &Pool, change: Change) {
    DeviceAdmin::of(pool).change(&change, false, &mut |_| true).unwrap();
}

pub fn drive(number: usize) -> NewDevice {
    NewDevice { location: number.to_string(), ..NewDevice::default() }
}

fn steer(pool: &Pool, action: JobAction, kind: JobKind) {
    JobAdmin::of(pool).act(action, kind).unwrap();
}

fn listed(pool: &Pool) -> Vec<(JobKind, JobState)> {
    JobAdmin::of(pool).list().unwrap().iter().map(|job| (job.status.kind, job.state)).collect()
}

fn work(world: &World, pool: &Pool) {
    for _ in 0..5 {
        world.machine().elapsed += Duration::from_secs(100);
        pool.watch_step().unwrap();
        pool.heal_step().unwrap();
    }
}

fn archives_on(pool: &Pool, device: u16) -> usize {
    let (devices, mut count) = (&pool.parts().objects.devices, 0);
    let is_on_it =
        |object| devices.online_places(object).iter().any(|place| place.device == DeviceId(device));
    pool.parts().catalog.each_object(|object| count += usize::from(is_on_it(object.id))).unwrap();
    count
}

fn delete_an_archive(world: &World, drive: usize) {
    let disk = &mut world.machine().drives[drive].disk;
    let path = disk.names.keys().rfind(|path| path.ends_with("#d.data")).unwrap().clone();
    disk.names.remove(&path);
}

fn with_a_cancelled_repair(world: &World) -> Pool {
    let pool = filled(world);
    delete_an_archive(world, 1);
    let mut cancel = |_: &Progress| JobAdmin::of(&pool).act(JobAction::Cancel, JobKind::Repair).is_ok();
    assert!(pool.heal_now(Task::Repair, &mut cancel).is_err());
    pool
}

/// Marks as damaged one device's archives of the first `count` objects that have their full margin.
fn mark_damaged(pool: &Pool, device: u16, count: usize) {
    let (inventory, mut places) = (&pool.parts().objects.devices.inventory, Vec::new());
    let mut add_places = |all: Vec<Place>| places.extend(all.iter().filter(|_| all.len() == 3).copied());
    pool.parts().catalog.each_object(|object| add_places(inventory.places(object.id))).unwrap();
    places.retain(|place| place.device == DeviceId(device));
    assert!(places[..count].iter().all(|place| inventory.mark_damaged(place.device, place.name)));
}

pub fn add_mirror(pool: &Pool, devices: &[&str]) {
    let layout =
        Layout { code: CodeType::RsVand, scheme: "1+1".parse().unwrap(), segment_size: SegmentSize::DEFAULT };
    let devices = devices.iter().map(|device| device.to_string()).collect();
    let new = NewPolicy {
        is_elastic: false,
        name: "mirror".into(),
        layout,
        compression: None,
        repair_threshold: None,
        devices,
        is_deprecated: false,
    };
    PolicyAdmin::of(pool).add(&new).unwrap();
}

#[test]
fn a_paused_drain_moves_nothing_but_what_is_lost_is_rebuilt_and_it_can_be_called_off() {
    let world = world();
    let pool = filled(&world);
    let held = archives_on(&pool, 0);
    steer(&pool, JobAction::Pause, JobKind::Drain);
    change(&pool, Change::Replace { old: "0".into(), new: drive(3) });
    work(&world, &pool);
    assert_eq!((archives_on(&pool, 0), listed(&pool)), (held, vec![(JobKind::Drain, JobState::Paused)]));

    world.machine().drives[1].unplug();
    change(&pool, Change::Replace { old: "1".into(), new: drive(4) });
    work(&world, &pool);
    assert_eq!(pool.status().unwrap().margin, 1, "the pause has held up a rebuild");

    steer(&pool, JobAction::Cancel, JobKind::Drain);
    work(&world, &pool);
    let status = pool.status().unwrap();
    let members: Vec<_> = status.devices.iter().map(|device| (device.id, device.leaving)).collect();
    assert_eq!(members, [0, 2, 3, 4].map(|id| (id, false)), "only the dead device is to leave");
    assert!(
        pool.parts().objects.topology().default_policy.ring.devices().any(|device| device == DeviceId(0))
    );
    assert_eq!((status.health, listed(&pool)), (Health::Healthy, vec![]));
    pool.gc().unwrap();
    assert_no_leak(&world, &pool);
}

#[test]
fn a_scrub_mends_what_it_finds_while_a_drain_is_paused_and_moves_nothing_else() {
    let world = world();
    let pool = filled(&world);
    steer(&pool, JobAction::Pause, JobKind::Drain);
    change(&pool, Change::Replace { old: "0".into(), new: drive(3) });
    let held = archives_on(&pool, 0);
    delete_an_archive(&world, 1);
    let report = pool.heal_now(Task::Scrub, &mut |_| true).unwrap();
    assert_eq!((report.repaired_objects, report.problem, pool.status().unwrap().margin), (1, None, 1));
    assert!(archives_on(&pool, 0) >= held - 1);
}

#[test]
fn a_removal_that_is_called_off_halfway_leaves_the_device_with_its_share() {
    let world = world();
    let pool = filled(&world);
    change(&pool, Change::Add(drive(3)));
    work(&world, &pool);
    let held = archives_on(&pool, 0);
    let mut call_off_halfway = |_: &Progress| {
        if archives_on(&pool, 0) <= held / 2 {
            steer(&pool, JobAction::Cancel, JobKind::Drain);
        }
        true
    };
    let removed =
        DeviceAdmin::of(&pool).change(&Change::Remove { old: "0".into() }, false, &mut call_off_halfway);
    assert_eq!(removed.unwrap_err().to_string(), "the drain was called off, so device 0 stays in the pool");
    work(&world, &pool);
    assert!(archives_on(&pool, 0) > held / 2);
    assert_eq!(pool.status().unwrap().health, Health::Healthy);
    assert!(JobAdmin::of(&pool).act(JobAction::Cancel, JobKind::Drain).is_err());
}

#[test]
fn a_paused_repair_is_shown_in_status_and_ends_with_the_command_that_asks_for_one() {
    let world = world();
    let pool = filled(&world);
    steer(&pool, JobAction::Pause, JobKind::Repair);
    world.machine().drives[1].unplug();
    change(&pool, Change::Replace { old: "1".into(), new: drive(3) });
    work(&world, &pool);
    let (scrubbed, status) = (pool.heal_now(Task::Scrub, &mut |_| true).unwrap(), pool.status().unwrap());
    assert!(scrubbed.problem.is_some_and(|problem| problem.contains("repair is paused")));
    assert_eq!((status.margin, status.warnings), (0, vec!["repair is paused".to_string()]));
    pool.heal_now(Task::Repair, &mut |_| true).unwrap();
    assert_eq!((pool.status().unwrap().health, listed(&pool)), (Health::Healthy, vec![]));
}

#[test]
fn a_removal_waits_for_its_paused_drain_rather_than_fail() {
    let world = world();
    let pool = filled(&world);
    change(&pool, Change::Add(drive(3)));
    work(&world, &pool);
    world.machine().drives[0].unplug();
    let mut has_paused = false;
    let mut pause_for_a_while = |progress: &Progress| {
        if !std::mem::replace(&mut has_paused, true) {
            steer(&pool, JobAction::Pause, JobKind::Drain);
        } else if progress.stage == "paused" {
            assert_eq!(listed(&pool), [(JobKind::Drain, JobState::Paused)]);
            steer(&pool, JobAction::Resume, JobKind::Drain);
        }
        true
    };
    DeviceAdmin::of(&pool)
        .change(&Change::Remove { old: "0".into() }, false, &mut pause_for_a_while)
        .unwrap();
    assert!(has_paused && !pool.parts().objects.topology().has(DeviceId(0)));
}

#[test]
fn a_cancelled_repair_stays_so_for_an_hour_unless_more_is_lost() {
    for loses_more in [false, true] {
        let world = world();
        let pool = with_a_cancelled_repair(&world);
        work(&world, &pool);
        // Resuming any job has the scheduler wake all that gave way.
        steer(&pool, JobAction::Resume, JobKind::Scrub);
        work(&world, &pool);
        assert_eq!(pool.status().unwrap().margin, 0, "the background has taken the repair up");

        if loses_more {
            mark_damaged(&pool, 2, 1);
        } else {
            world.machine().elapsed += Duration::from_secs(3600);
        }
        work(&world, &pool);
        assert_eq!(pool.status().unwrap().health, Health::Healthy);
    }
}

#[test]
fn a_loss_just_after_a_cancellation_is_repaired_at_once() {
    let world = world();
    let pool = with_a_cancelled_repair(&world);
    mark_damaged(&pool, 2, 1);
    work(&world, &pool);
    assert_eq!(pool.status().unwrap().health, Health::Healthy);
}

#[test]
fn a_pass_that_spent_long_on_a_failure_does_not_start_over_after_one_success() {
    let world = world();
    let pool = filled(&world);
    mark_damaged(&pool, 1, 12);
    let started = world.machine().elapsed;
    world.machine().drives[1].write_time = Duration::from_secs(1);
    world.machine().drives[1].fault = Some(Fault::Full);
    let mut recover_after_the_failure = |_: &Progress| {
        let machine = &mut *world.machine();
        if machine.elapsed > started {
            (machine.drives[1].fault, machine.drives[1].write_time) = (None, Duration::from_millis(1));
        }
        true
    };
    let mut job = pool.maintenance().scheduler.job(JobKind::Repair, StartedBy::Background, 0);
    let terms = Terms { scope: Scope::Everything, deferral: &Deferral::default(), has_news: &mut || true };
    let mut report = Report::default();
    let outcome =
        RepairPass::new(pool.parts()).run(&mut job, terms, &mut report, &mut recover_after_the_failure);
    assert!(outcome.unwrap() == Outcome::Complete);
    assert_eq!((report.unrepaired_objects, report.repaired_objects), (1, 11));
}

#[test]
fn one_step_mends_every_damaged_archive_and_counts_none_as_a_new_loss() {
    let world = world();
    let pool = filled(&world);
    world.machine().drives[1].write_time = Duration::from_millis(10);
    mark_damaged(&pool, 1, 12);
    let losses = pool.parts().objects.devices.inventory.losses();
    assert_eq!(pool.status().unwrap().margin, 0);
    pool.maintenance().repairer.step().unwrap();
    assert_eq!(pool.status().unwrap().health, Health::Healthy);
    assert_eq!(pool.parts().objects.devices.inventory.losses(), losses);
}

#[test]
fn a_cancelled_migration_is_not_resumed_and_its_directory_keeps_the_policy() {
    let world = world();
    let pool = filled(&world);
    add_mirror(&pool, &[]);
    let mut cancel_halfway = |progress: &Progress| {
        if progress.done > 500_000 && listed(&pool) == [(JobKind::Migrate, JobState::Running)] {
            steer(&pool, JobAction::Cancel, JobKind::Migrate);
        }
        true
    };
    let changed = PolicyAdmin::of(&pool).set(&FileName::Inode(1), "mirror", true, false, &mut cancel_halfway);
    assert!(matches!(
        changed,
        Err(AdminError::Job(JobError::Interrupted(Interrupt::Cancelled(JobKind::Migrate))))
    ));
    drop(pool);

    let pool = world.open(Access::Write).unwrap();
    pool.migrate_step().unwrap();
    pool.gc().unwrap();
    let status = pool.status().unwrap();
    assert_eq!((status.policy.as_deref(), listed(&pool), status.warnings), (Some("mirror"), vec![], vec![]));
    assert!(status.policies[0].stored_bytes >= 400_000, "the migration went on");
    assert_consistent(&pool);
}

const MIGRATION: PolicyChange = PolicyChange { policy: PolicyId(1), migrates: true, overrides: false };

#[test]
fn a_migration_can_be_cancelled_before_it_has_had_its_turn() {
    let world = world();
    let pool = filled(&world);
    add_mirror(&pool, &[]);
    let (migrator, mut waits) = (&pool.maintenance().migrator, 0);
    migrator.changes().begin(InodeId::ROOT, MIGRATION).unwrap();
    let mut rebuild = pool.maintenance().scheduler.job(JobKind::Repair, StartedBy::Command, 0);
    rebuild.wait(Some(Priority::RestoreMargin), &mut |_| true).unwrap();
    let mut cancel_once = |_: &Progress| {
        waits += 1;
        waits == 1 && migrator.cancel().unwrap()
    };
    let changed = migrator.finish_now(&migrator.take_over(), InodeId::ROOT, MIGRATION, &mut cancel_once);
    assert!(matches!(changed, Err(JobError::Interrupted(Interrupt::Cancelled(JobKind::Migrate)))));
    assert!(pool.status().unwrap().warnings[0].ends_with("what is left of it moves no data"));
}

#[test]
fn a_migration_that_waits_for_a_rebuild_holds_up_no_change_that_moves_no_data() {
    let world = world();
    let pool = filled(&world);
    add_mirror(&pool, &[]);
    let (migrator, directory) = (&pool.maintenance().migrator, NewInode::new(Kind::Directory, 0o700, OWNER));
    for (name, migrates) in [(b"first", true), (b"later", false)] {
        let top = pool.fs().create(InodeId::ROOT, Some(name), &directory).unwrap().0;
        migrator.changes().begin(top, PolicyChange { migrates, ..MIGRATION }).unwrap();
    }
    let scheduler = &pool.maintenance().scheduler;
    let mut rebuild = scheduler.job(JobKind::Repair, StartedBy::Command, 0);
    rebuild.wait(Some(Priority::RestoreMargin), &mut |_| true).unwrap();
    let left_meanwhile = std::thread::scope(|scope| {
        let worker = scope.spawn(|| migrator.step().unwrap());
        while scheduler.list().is_empty() && !worker.is_finished() {
            std::thread::yield_now();
        }
        let left = migrator.changes().unfinished();
        drop(rebuild);
        left.unwrap()
    });
    assert_eq!(left_meanwhile.iter().map(|(_, change)| change.migrates).collect::<Vec<_>>(), [true]);
    assert!(migrator.changes().unfinished().unwrap().is_empty());
}
