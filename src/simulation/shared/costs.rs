//! What a shared pool's work costs, in round trips and in simulated time. The database is a millisecond away.

use std::sync::Arc;
use std::time::Duration;

use super::scene::Scene;
use super::script::Script;
use super::user::new_inode;
use crate::clock;
use crate::fs::{InodeId, Kind, Writer};
use crate::pool::Pool;
use crate::simulation::driver::Driver;
use crate::stage::{self, Process, Task};

fn with_mounts<T: Send + 'static>(count: usize, work: fn(&Scene, &[Arc<Pool>]) -> T) -> T {
    let direct = move || {
        let scene = Scene::start(Script::BRIEF);
        let pools: Vec<_> = (0..count).map(|host| Arc::new(scene.open(host).unwrap())).collect();
        let outcome = work(&scene, &pools);
        pools.iter().for_each(|pool| pool.close().unwrap());
        scene.cluster.stop();
        outcome
    };
    stage::run(1, None, direct).unwrap()
}

/// Leaves the file open.
fn make_file(pool: &Pool, directory: InodeId, name: &str) -> InodeId {
    let (id, _) = pool.fs().create(directory, Some(name.as_bytes()), &new_inode(Kind::File)).unwrap();
    pool.fs().write(id, 0, b"text", Writer::default()).and_then(|_| pool.fs().sync_inode(id)).unwrap();
    id
}

fn files_in_a_second(pool: &Arc<Pool>, writers: usize) -> f64 {
    const FILES: usize = 40;
    let start = |writer| {
        let (pool, name) = (pool.clone(), format!("{writer} of {writers}"));
        let (directory, _) =
            pool.fs().create(InodeId::ROOT, Some(name.as_bytes()), &new_inode(Kind::Directory)).unwrap();
        move || {
            (0..FILES)
                .for_each(|number| pool.fs().close_file(make_file(&pool, directory, &number.to_string())))
        }
    };
    let (writers, started): (Vec<_>, _) = ((0..writers).map(start).collect(), stage::now());
    let files = FILES * writers.len();
    let tasks = writers.into_iter().map(|writer| Process::current().unwrap().spawn("writer", writer));
    Vec::from_iter(tasks).into_iter().for_each(Task::join);
    files as f64 / (stage::now() - started).as_secs_f64()
}

#[test]
fn eight_writers_on_one_mount_share_their_commits() {
    let [one, eight] = with_mounts(1, |_, pools| [1, 8].map(|writers| files_in_a_second(&pools[0], writers)));
    assert!(eight >= 4.0 * one, "{eight} files a second, against {one}");
}

#[test]
fn files_that_one_mount_holds_after_their_deletion_cost_another_nothing() {
    let [without, with] = with_mounts(2, |scene, pools| {
        let step = || pools.iter().for_each(|pool| pool.parts().reclaimer.step().unwrap());
        [0, 100].map(|held| {
            for name in (0..held).map(|number| format!("held {number}")) {
                make_file(&pools[0], InodeId::ROOT, &name);
                pools[0].fs().unlink(InodeId::ROOT, name.as_bytes()).unwrap();
            }
            let before = scene.network.received(1);
            for _ in 0..10 {
                pools[0].fs().close_file(make_file(&pools[0], InodeId::ROOT, "brief"));
                pools[0].fs().unlink(InodeId::ROOT, b"brief").unwrap();
                clock::sleep(Duration::from_secs(1));
                step();
            }
            let cost = scene.network.received(1) - before;
            for _ in 0..4 {
                clock::sleep(Duration::from_secs(1));
                step();
            }
            assert_eq!(pools[1].check(&mut |_| true).unwrap().faults.len(), 0);
            assert_eq!(pools[1].fs().inode_count().unwrap(), 1 + held);
            cost
        })
    });
    // The first figure includes the look at all orphans with which a mount starts.
    assert!(with <= without + without / 10, "{with} round trips and rows, against {without}");
}
