//! After an outage, a mount that its pooler keeps out for longer than the others is not given up.

use std::time::Duration;

use super::scene::with_mounts;
use super::user::new_inode;
use crate::fs::{InodeId, Kind};
use crate::pool::Pool;
use crate::{clock, stage};

fn can_change(pool: &Pool) -> bool {
    pool.fs().create(InodeId::ROOT, Some(b"name"), &new_inode(Kind::Directory)).is_ok()
}

fn in_seconds(seconds: u64) -> Duration {
    stage::now() + Duration::from_secs(seconds)
}

#[test]
fn a_mount_outlasts_an_outage_that_another_has_met_for_only_a_moment() {
    assert!(with_mounts(2, None, |scene, pools| {
        clock::sleep(Duration::from_secs(30));
        scene.network.routes.lock()[0].cut_until = in_seconds(17);
        scene.network.routes.lock()[1].noise = (in_seconds(2), 1, Duration::from_millis(1));
        clock::sleep(Duration::from_secs(20));
        can_change(&pools[0])
    }));
}

#[test]
fn a_new_mount_gives_up_a_silent_one_no_sooner_than_the_running_mounts_do() {
    assert!(with_mounts(2, None, |scene, pools| {
        scene.network.routes.lock()[0].cut_until = in_seconds(34);
        scene.network.routes.lock()[1].cut_until = in_seconds(20);
        clock::sleep(Duration::from_secs(22));
        scene.open(2).unwrap().close().unwrap();
        can_change(&pools[0])
    }));
}
