//! Shows that the simulation fails without each of the checks that keep the mounts of a shared pool in one history.

use std::sync::Arc;
use std::time::Duration;

use super::history::{COUNTED_TWICE, LOG_CHANGED, LOG_LACKS, LOG_REPEATS, OUT_OF_ORDER};
use super::run::{self, UNREADABLE};
use super::scene::{Scene, with_mounts};
use super::script::Action::*;
use super::script::Fault::*;
use super::script::{Disaster, Script};
use super::user::{VANISHED, WRONG_BYTES, new_inode};
use crate::clock;
use crate::fs::{AttributeChanges, FsError, InodeId, Kind, Writer};
use crate::meta::{DatabaseError, MetaError};
use crate::pool::Pool;
use crate::simulation::driver::Driver;
use crate::stage::{self, Process};

/// Any change to the code gives a seed another run, so this many are searched for one that needs a fence.
const SEARCHED_SEEDS: u64 = 150;
const INCONSISTENT: &str = "is inconsistent";
const APPENDS: Script = Script { actions: &[(Append, 3), (ReadLog, 1)], ..Script::BRIEF };

/// Finds a seed that fails in one of these ways without the fence, and passes with it.
fn assert_needed(fence: &'static str, script: Script, ways: &[&str]) {
    let play = |seed, fence| stage::run(seed, fence, move || run::play(script));
    let failure =
        |seed| play(seed, Some(fence)).err().filter(|failure| ways.iter().any(|way| failure.contains(way)));
    let found = (0..SEARCHED_SEEDS).find_map(|seed| Some((seed, failure(seed)?)));
    let (seed, failure) = found.unwrap_or_else(|| panic!("no seed needs {fence:?}"));
    println!("without {fence:?}, seed {seed}: {failure:.90}");
    play(seed, None).unwrap();
}

#[test]
fn without_the_choice_of_offsets_at_publication_appends_overwrite_each_other() {
    assert_needed("append", APPENDS, &[LOG_LACKS, LOG_CHANGED]);
}

#[test]
fn without_the_validation_of_reads_a_change_is_lost() {
    assert_needed("validated reads", APPENDS, &[LOG_LACKS, LOG_CHANGED, INCONSISTENT]);
}

#[test]
fn without_locks_two_commits_pass_each_other() {
    assert_needed("commit locks", APPENDS, &[LOG_LACKS, LOG_CHANGED, INCONSISTENT]);
}

#[test]
fn without_asking_after_a_lost_answer_a_commit_is_made_twice() {
    assert_needed("lost answer", Script { faults: &[(Noise, 1)], ..APPENDS }, &[LOG_REPEATS]);
}

#[test]
fn without_shutting_out_a_late_commit_it_is_made_twice() {
    assert_needed("late commit", Script { faults: &[(Noise, 1)], ..APPENDS }, &[LOG_REPEATS]);
}

#[test]
fn without_resolving_a_doubt_an_append_is_published_twice() {
    let script =
        Script { faults: &[(CutAfterCommit, 1), (Restart, 1)], short_faults: 1, long_faults: 10, ..APPENDS };
    assert_needed("doubt", script, &[LOG_REPEATS]);
}

#[test]
fn without_the_wait_after_a_notice_another_mount_uses_an_old_name() {
    let script = Script {
        actions: &[(Replace, 1), (ReadRegister, 4)],
        quiet_periods: 5,
        short_faults: 12,
        ..Script::BRIEF
    };
    assert_needed("notice", script, &[OUT_OF_ORDER]);
}

#[test]
fn without_turns_a_mount_that_was_alone_overwrites_another_s_change() {
    assert_needed("turns", APPENDS, &[LOG_LACKS, LOG_CHANGED, INCONSISTENT]);
}

/// The busy mount learns only from the answers to its own commits, which would all say that nothing is new.
#[test]
fn without_a_turn_after_a_notice_a_busy_mount_uses_an_old_name() {
    let finds_it = |_: &Scene, pools: &[Arc<Pool>]| {
        let (id, _) =
            pools[0].fs().create(InodeId::ROOT, Some(b"name"), &new_inode(Kind::Directory)).unwrap();
        let (pool, is_there) =
            (pools[1].clone(), |pool: &Pool| pool.fs().lookup(InodeId::ROOT, b"name").is_ok());
        let change = |user| {
            let changes = AttributeChanges { user: Some(user), ..AttributeChanges::default() };
            pools[0].fs().set_attributes(id, &changes).unwrap();
            clock::sleep(Duration::from_millis(20));
        };
        (1..20).for_each(change);
        let remover = Process::current()
            .unwrap()
            .spawn("user", move || pool.fs().remove_directory(InodeId::ROOT, b"name"));
        (20..33).for_each(change);
        remover.join().unwrap();
        is_there(&pools[0])
    };
    assert_eq!([Some("turn after notice"), None].map(|fence| with_mounts(2, fence, finds_it)), [true, false]);
}

/// This case is scripted, as random calls would miss so short a window.
#[test]
fn without_minding_a_commit_in_flight_a_mount_finds_a_name_that_another_has_seen_go() {
    let finds_it = |scene: &Scene, pools: &[Arc<Pool>]| {
        pools[0].fs().create(InodeId::ROOT, Some(b"name"), &new_inode(Kind::Directory)).unwrap();
        scene.network.routes.lock()[0].commit_delays = Some((Duration::ZERO, Duration::from_secs(1)));
        let (pool, is_there) =
            (pools[0].clone(), |pool: &Pool| pool.fs().lookup(InodeId::ROOT, b"name").is_ok());
        let remover = Process::current()
            .unwrap()
            .spawn("user", move || pool.fs().remove_directory(InodeId::ROOT, b"name"));
        while is_there(&pools[1]) {}
        (is_there(&pools[0]), remover.join().unwrap()).0
    };
    assert_eq!([Some("commit in flight"), None].map(|fence| with_mounts(2, fence, finds_it)), [true, false]);
}

#[test]
fn without_releases_an_open_file_is_deleted() {
    let actions = &[(Replace, 3), (ReadRegister, 1), (ReadOpenFile, 1)];
    assert_needed("releases", Script { actions, ..Script::BRIEF }, &[VANISHED]);
}

#[test]
fn without_its_own_row_as_a_condition_a_mount_that_was_given_up_commits() {
    let script = Script {
        actions: &[(Count, 1)],
        faults: &[(Pause, 1)],
        short_faults: 1,
        long_faults: 16,
        ..Script::BRIEF
    };
    assert_needed("own row", script, &[COUNTED_TWICE, INCONSISTENT]);
}

#[test]
fn without_the_counts_of_commits_a_mount_goes_back_with_its_database() {
    let script = Script { short_faults: 2, long_faults: 4, disasters: &[Some(Disaster::Rewind)], ..APPENDS };
    assert_needed("rewind", script, &[LOG_LACKS, LOG_CHANGED]);
}

#[test]
fn without_sparing_unsettled_objects_the_leader_frees_one_that_is_then_recorded() {
    let can_read = |scene: &Scene, pools: &[Arc<Pool>]| {
        let (id, _) = pools[0].fs().create(InodeId::ROOT, Some(b"name"), &new_inode(Kind::File)).unwrap();
        pools[0].fs().write(id, 0, &[1; 200_000], Writer::default()).unwrap();
        scene.network.routes.lock()[0].commit_delays = Some((Duration::from_secs(10), Duration::ZERO));
        let pool = pools[0].clone();
        let closer = Process::current().unwrap().spawn("user", move || pool.fs().sync_inode(id));
        clock::sleep(Duration::from_secs(2));
        pools[1].gc().and_then(|_| closer.join()).unwrap();
        pools[1].fs().read(id, 0, 200_000).is_ok()
    };
    assert_eq!([Some("unsettled objects"), None].map(|fence| with_mounts(2, fence, can_read)), [false, true]);
}

#[test]
fn without_the_binding_two_databases_free_each_others_objects() {
    let (actions, disasters) = (&[(Replace, 6), (ReadRegister, 3), (Gc, 1)], &[Some(Disaster::Fork)]);
    let script = Script { actions, disasters, short_faults: 2, long_faults: 16, ..Script::BRIEF };
    assert_needed("binding, epoch, history, root comparison", script, &[UNREADABLE, WRONG_BYTES]);
}

#[test]
fn without_a_checkpoint_before_freeing_a_restored_pool_lacks_objects() {
    let (actions, disasters) = (&[(Replace, 6), (ReadRegister, 3)], &[Some(Disaster::Loss)]);
    let script = Script { actions, disasters, short_faults: 12, long_faults: 4, ..Script::BRIEF };
    assert_needed("checkpoint before freeing", script, &[UNREADABLE]);
}

#[test]
fn a_group_commit_with_no_answer_leaves_in_doubt_only_the_calls_that_change_something() {
    let doubts = with_mounts(1, None, |scene, pools| {
        let start = |name: &'static [u8]| {
            let pool = pools[0].clone();
            let make =
                move || pool.fs().create(InodeId::ROOT, Some(name), &new_inode(Kind::Directory)).map(drop);
            let task = Process::current().unwrap().spawn("user", make);
            clock::sleep(Duration::from_millis(200));
            task
        };
        start(b"taken").join().unwrap();
        scene.network.routes.lock()[0].commit_delays = Some((Duration::ZERO, Duration::from_secs(1)));
        let (first, together) = (start(b"first"), [start(b"new"), start(b"taken")]);
        scene.network.routes.lock()[0].cut_after_commit = Some(Duration::from_secs(45));
        first.join().unwrap();
        let outcomes = together.map(|task| task.join().unwrap_err());
        clock::sleep(Duration::from_secs(20));
        outcomes.map(|error| matches!(error, FsError::Meta(MetaError::Database(DatabaseError::InDoubt(..)))))
    });
    assert_eq!(doubts, [true, false]);
}

#[test]
fn an_open_file_is_read_no_older_than_rows_that_were_read_past_the_cache() {
    let bytes = with_mounts(2, None, |_, pools| {
        let (id, _) = pools[0].fs().create(InodeId::ROOT, Some(b"name"), &new_inode(Kind::File)).unwrap();
        let append = |bytes| {
            pools[0].fs().append(id, bytes, Writer::default()).and_then(|_| pools[0].fs().sync_inode(id))
        };
        append(b"one").and_then(|()| pools[1].fs().read(id, 0, 9)).and_then(|_| append(b"two")).unwrap();
        pools[1].parts().reader.plan(id, 0, 9).and_then(|_| pools[1].fs().read(id, 0, 9)).unwrap()
    });
    assert_eq!(bytes, b"onetwo");
}

/// The leader may write a root while another mount does so to bind the devices to a standby.
#[test]
fn two_mounts_that_write_a_root_at_once_take_no_device_out_of_service() {
    with_mounts(2, None, |_, pools| {
        let publish = |pool: &Arc<Pool>| {
            let (root, devices) = (pool.parts().root.root(), pool.parts().objects.devices.clone());
            Process::current()
                .unwrap()
                .spawn("publisher", move || drop(root.publish(&devices, &root.topology)))
        };
        clock::sleep(Duration::from_secs(2));
        for _ in 0..20 {
            Vec::from_iter(pools.iter().map(publish)).into_iter().for_each(stage::Task::join);
            pools.iter().for_each(|pool| assert_eq!(pool.parts().objects.devices.online().count(), 3));
        }
    });
}
