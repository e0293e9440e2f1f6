//! Priorities, pre-emption, pausing and cancelling, with jobs that do nothing but keep pace.

use std::time::Duration;

use super::*;
use crate::heal::HealError;

const TIMEOUT: Duration = Duration::from_secs(60);

fn scheduler() -> Scheduler {
    Scheduler::new(crate::simulation::compressing_pool().parts(), BTreeSet::new())
}

fn shown(scheduler: &Scheduler, kind: JobKind, started_by: StartedBy) -> Job {
    let job = scheduler.job(kind, started_by, 0);
    job.show(0, 100);
    job
}

fn states(scheduler: &Scheduler) -> Vec<(JobKind, JobState)> {
    scheduler.list().into_iter().map(|job| (job.status.kind, job.state)).collect()
}

#[test]
fn a_repair_interrupts_a_scrub_which_then_does_its_object_again() {
    let (scheduler, (events, seen)) = (scheduler(), crossbeam_channel::unbounded());
    let next = || seen.recv_timeout(TIMEOUT).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut scrub, mut attempts) = (shown(&scheduler, JobKind::Scrub, StartedBy::Command), 0);
            let verified = scrub.on_object(Priority::Verify, &mut |_| true, |pace| {
                attempts += 1;
                events.send("scrub begins").unwrap();
                if attempts == 1 {
                    while pace(1) {}
                    events.send("scrub yields").unwrap();
                    return Err(HealError::Stopped);
                }
                Ok(pace(7))
            });
            assert!(matches!(verified, Ok(Ok(true))));
            assert_eq!(scheduler.list()[0].status.done, 7, "the interrupted attempt still counts");
        });
        assert_eq!(next(), "scrub begins");
        let mut repair = shown(&scheduler, JobKind::Repair, StartedBy::Background);
        repair.wait(Some(Priority::RestoreMargin), &mut |_| true).unwrap();
        events.send("repair works").unwrap();
        assert_eq!(
            states(&scheduler),
            [(JobKind::Scrub, JobState::Waiting), (JobKind::Repair, JobState::Running)]
        );
        drop(repair);
        assert_eq!([next(), next(), next()], ["scrub yields", "repair works", "scrub begins"]);
    });
}

#[test]
fn a_scrub_that_has_met_damage_finishes_its_object_without_resting_before_the_repair_starts() {
    let scheduler = scheduler();
    let mut repair = shown(&scheduler, JobKind::Repair, StartedBy::Command);
    // At this rate it would rest for a day.
    let mut scrub = scheduler.job(JobKind::Scrub, StartedBy::Command, 1);
    let verified = scrub.on_object_finishing_if(
        || true,
        Priority::Verify,
        &mut |_| true,
        |pace| {
            std::thread::scope(|scope| {
                let (has_claimed, claimed) = crossbeam_channel::unbounded();
                let (is_done, done) = crossbeam_channel::bounded::<()>(0);
                let mut until_done = move |_: &Progress| has_claimed.send(()).is_ok() && done.recv().is_ok();
                let repair = &mut repair;
                let waiter = scope.spawn(move || repair.wait(Some(Priority::RestoreMargin), &mut until_done));
                claimed.recv_timeout(TIMEOUT).unwrap();
                let went_on = pace(86_400);
                drop(is_done);
                assert_eq!(
                    waiter.join().unwrap(),
                    Err(Interrupt::Stopped),
                    "the repair got the turn in mid-object"
                );
                Ok(went_on)
            })
        },
    );
    assert!(matches!(verified, Ok(Ok(true))));
}

#[test]
fn only_restoring_margin_holds_up_a_migration_and_nothing_holds_up_a_collection() {
    let scheduler = scheduler();
    let [mut repair, mut migration, mut gc, mut audit] =
        [JobKind::Repair, JobKind::Migrate, JobKind::Gc, JobKind::Audit]
            .map(|kind| shown(&scheduler, kind, StartedBy::Background));
    let (watch, behind_repair) = (&mut |_: &Progress| true, Err(Interrupt::Outranked(JobKind::Repair)));
    assert_eq!(repair.wait(Some(Priority::Move), watch), Ok(()));
    assert_eq!(
        (migration.wait(None, watch), audit.wait(Some(Priority::Verify), watch)),
        (Ok(()), behind_repair)
    );
    assert_eq!(repair.wait(Some(Priority::RestoreMargin), watch), Ok(()));
    assert_eq!(gc.wait(None, watch), Ok(()));

    // The migration waits where it is, and so keeps its place in the tree.
    let mut stages = Vec::new();
    let mut end_the_repair = |progress: &Progress| {
        stages.push(progress.stage.clone());
        repair.release_turn();
        true
    };
    assert_eq!(migration.wait(None, &mut end_the_repair), Ok(()));
    assert_eq!(stages, ["waiting for repair"]);
}

#[test]
fn a_scrub_that_one_step_has_abandoned_goes_on_at_the_next() {
    let (scheduler, watch) = (scheduler(), &mut |_: &Progress| true);
    let mut scrub = shown(&scheduler, JobKind::Scrub, StartedBy::Background);
    assert!(!scrub.pace(1, &mut |_| false));
    assert_eq!(scrub.wait(Some(Priority::Verify), watch), Err(Interrupt::Stopped));
    scrub.end_step();
    assert_eq!(scrub.wait(Some(Priority::Verify), watch), Ok(()));
}

#[test]
fn a_paused_job_holds_up_no_other_and_a_paused_drain_no_rebuild() {
    let (scheduler, watch) = (scheduler(), &mut |_: &Progress| true);
    let [mut repair, mut scrub] =
        [JobKind::Repair, JobKind::Scrub].map(|kind| shown(&scheduler, kind, StartedBy::Background));
    repair.set_draining(true);
    assert_eq!(repair.wait(Some(Priority::Move), watch), Ok(()));
    scheduler.set_paused(JobKind::Drain, true);
    assert!(!repair.pace(1, watch));
    assert_eq!(repair.wait(Some(Priority::Move), watch), Err(Interrupt::Paused));
    assert_eq!(scrub.wait(Some(Priority::Verify), watch), Ok(()));
    scrub.release_turn();
    repair.set_draining(false);
    assert_eq!(repair.wait(Some(Priority::RestoreMargin), watch), Ok(()));
}

#[test]
fn a_paused_command_waits_until_it_is_resumed_cancelled_stopped_or_abandoned() {
    type Ending = fn(&Scheduler) -> bool;
    let endings: [(Ending, _); 4] = [
        (
            |scheduler| {
                scheduler.set_paused(JobKind::Gc, false);
                true
            },
            Ok(()),
        ),
        (|scheduler| scheduler.cancel(JobKind::Gc), Err(Interrupt::Cancelled(JobKind::Gc))),
        (
            |scheduler| {
                scheduler.stop();
                true
            },
            Err(Interrupt::Stopped),
        ),
        (|_| false, Err(Interrupt::Stopped)),
    ];
    for (end, outcome) in endings {
        let (scheduler, mut stages) = (scheduler(), Vec::new());
        let mut gc = shown(&scheduler, JobKind::Gc, StartedBy::Command);
        scheduler.set_paused(JobKind::Gc, true);
        let mut watch = |progress: &Progress| {
            stages.push(progress.stage.clone());
            end(&scheduler)
        };
        assert_eq!(gc.wait(None, &mut watch), outcome);
        assert_eq!(stages, ["paused"]);
    }
}
