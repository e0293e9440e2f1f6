//! Services that refuse every PUT, at a quota of which the pool knows nothing.

use std::sync::Arc;

use super::costs::on_a_pool;
use super::host::Host;
use super::mount::{Mount, Shape};
use super::{MINUTE, SECOND};
use crate::fs::FsError;

/// Gives each bucket room for `room_bytes` more.
fn set_quotas(host: &Host, room_bytes: u64) {
    host.cloud
        .state()
        .servers
        .iter_mut()
        .for_each(|server| server.quota_bytes = Some(server.used_bytes() + room_bytes));
}

fn used_bytes(host: &Host) -> u64 {
    host.cloud.state().servers.iter().map(|server| server.used_bytes()).sum()
}

fn write(mount: &Mount, file: u64, bytes: u64) -> Result<(), FsError> {
    mount.create(file).and_then(|()| mount.append(file, bytes)).and_then(|()| mount.pool.fs().sync())
}

fn assert_deleting_frees(host: &Host, mount: &Mount, files: &[u64]) {
    let before = used_bytes(host);
    files.iter().for_each(|file| mount.remove(*file).unwrap());
    mount.idle(30 * SECOND, 30);
    assert!(used_bytes(host) + (3 << 20) < before, "{} of {before} bytes are left", used_bytes(host));
    write(mount, 99, 100_000).unwrap();
}

#[test]
fn an_idle_mount_keeps_its_lease_on_full_buckets_and_can_then_delete() {
    on_a_pool(|host, mount| {
        set_quotas(host, 0);
        mount.idle(120 * MINUTE, 1000);
        assert!(host.cloud.state().tally.requests() < 700, "{:?}", host.cloud.state().tally);
        assert_deleting_frees(host, &mount, &[0]);
    });
}

#[test]
fn a_pool_on_full_buckets_can_be_mounted_to_delete() {
    on_a_pool(|host, mount| {
        mount.unmount().unwrap();
        set_quotas(host, 0);
        let mount = Shape::USUAL.mount(host, host.holder(), Arc::default()).unwrap();
        assert_deleting_frees(host, &mount, &[0]);
    });
}

#[test]
fn data_that_does_not_fit_is_sent_ever_more_seldom_and_deleting_it_ends_the_stall() {
    on_a_pool(|host, mount| {
        set_quotas(host, 500_000);
        // The one bucket with room would be sent each attempt in full.
        host.cloud.state().servers[0].quota_bytes = None;
        assert!(write(&mount, 1, 4 << 20).unwrap_err().is_lack_of_space());
        mount.idle(60 * MINUTE, 3600);
        let hour = host.cloud.state().tally.clone();
        assert!(hour.requests() < 1000 && hour.of("bytes sent") < 200 << 20, "{hour:?}");
        assert_deleting_frees(host, &mount, &[0, 1]);
    });
}

#[test]
fn accepted_data_takes_the_place_of_the_ballast_so_that_any_file_can_be_deleted() {
    on_a_pool(|host, mount| {
        (1..=16).for_each(|file| write(&mount, file, 4 << 20).unwrap());
        set_quotas(host, 0);
        write(&mount, 17, 5 << 19).unwrap();
        mount.idle(5 * SECOND, 5);
        assert!(write(&mount, 18, 1 << 20).unwrap_err().is_lack_of_space());
        assert_deleting_frees(host, &mount, &[1, 2, 3]);
        mount.verify(17, 5 << 19).unwrap();
    });
}

#[test]
fn a_stalled_mount_goes_on_once_the_quota_is_raised() {
    on_a_pool(|host, mount| {
        set_quotas(host, 0);
        write(&mount, 1, 4 << 20).unwrap_err();
        mount.idle(30 * MINUTE, 600);
        host.cloud.calm();
        mount.idle(11 * MINUTE, 600);
        write(&mount, 2, 100).and_then(|()| mount.verify(1, 4 << 20)).unwrap();
    });
}
