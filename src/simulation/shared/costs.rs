//! What a shared pool's work costs, in round trips and rows.

use std::time::Duration;

use super::scene::with_mounts;
use super::user::new_inode;
use crate::clock;
use crate::fs::{InodeId, Kind, Writer};
use crate::pool::Pool;
use crate::simulation::driver::Driver;

/// Makes a small file, syncs it, and leaves it open.
fn make_file(pool: &Pool, directory: InodeId, name: &str) -> InodeId {
    let (id, _) = pool.fs().create(directory, Some(name.as_bytes()), &new_inode(Kind::File)).unwrap();
    pool.fs().write(id, 0, b"text", Writer::default()).and_then(|_| pool.fs().sync_inode(id)).unwrap();
    id
}

#[test]
fn files_that_one_mount_holds_after_their_deletion_cost_another_nothing() {
    let [_, few, many] = with_mounts(2, None, |scene, pools| {
        let step = || pools.iter().for_each(|pool| pool.parts().reclaimer.step().unwrap());
        [0..0, 0..10, 10..200].map(|held| {
            for name in held.clone().map(|number| format!("held {number}")) {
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
            assert_eq!(pools[1].fs().inode_count().unwrap(), 1 + held.end);
            cost
        })
    });
    assert!(many <= few + few / 10, "{many} round trips and rows, against {few}");
}
