//! Mounts that lose their buckets, and connect again.

use std::sync::Arc;

use super::cloud::Cloud;
use super::host::Host;
use super::mount::Shape;
use super::{MINUTE, SECOND};
use crate::clock::sleep;
use crate::device::ROOT_PATH;
use crate::device::node::Scope;
use crate::fs::FsError;
use crate::fs::data::through_outages;
use crate::object::{Devices, Round};
use crate::stage::{self, Process};

fn on_a_new_pool(test: impl FnOnce(&Host) + Send + 'static) {
    let play = move || {
        let host = Host::of_this_process(&Cloud::new(3));
        Shape::USUAL.create(&host);
        test(&host);
    };
    stage::run(0, None, play).unwrap();
}

/// The devices as a mount of a shared pool has them.
fn share(host: &Host, epoch: u32) -> Arc<Devices> {
    let mut holder = host.holder();
    holder.scope = Scope::Shared;
    let devices = Shape::USUAL.discover(host.connections(holder));
    devices.connector().set_epoch(epoch);
    devices.allow_writes(2);
    devices
}

/// A user's call that replaces a file on a majority.
fn write(devices: &Arc<Devices>, name: &'static str) -> Result<(), FsError> {
    through_outages(devices, || {
        for slot in devices.slots() {
            let _ =
                Round::write_one(devices, slot, |connection| connection.device.replace_file(name, b"new"));
        }
        Ok(devices.check_write_quorum()?)
    })
}

fn markers(host: &Host) -> usize {
    let state = host.cloud.state();
    state
        .servers
        .iter()
        .flat_map(|server| server.keys.keys())
        .filter(|key| key.starts_with("holders/"))
        .count()
}

/// Removes every marker, as a joining mount of the first release does.
fn remove_markers(host: &Host) {
    for server in &mut host.cloud.state().servers {
        server.keys.retain(|key, _| !key.starts_with("holders/"));
    }
}

#[test]
fn a_call_waits_for_new_leases_when_its_markers_have_been_removed() {
    on_a_new_pool(|host| {
        let devices = share(host, 5);
        sleep(MINUTE);
        remove_markers(host);
        write(&devices, "staging/file").unwrap();
    });
}

#[test]
fn a_shared_mount_waits_to_hear_of_a_later_epoch_and_is_never_taken_over() {
    on_a_new_pool(|host| {
        let (behind, ahead) = (share(host, 5), share(host, 6));
        write(&ahead, ROOT_PATH).unwrap();
        let hearer = behind.clone();
        let hearing = Process::current().unwrap().spawn("hearer", move || {
            sleep(20 * SECOND);
            hearer.connector().set_epoch(6);
        });
        write(&behind, ROOT_PATH).unwrap();
        hearing.join();

        ahead.connector().set_epoch(7);
        write(&ahead, ROOT_PATH).unwrap();
        write(&behind, ROOT_PATH).unwrap_err();
        assert_eq!(behind.takeover(), None);
        behind.connector().set_epoch(7);
        write(&behind, ROOT_PATH).unwrap();
    });
}

#[test]
fn a_shared_mount_removes_the_marker_that_silence_made_it_leave_and_no_other() {
    on_a_new_pool(|host| {
        let (devices, other) = (share(host, 5), share(host, 5));
        sleep(MINUTE);
        host.cloud.state().partitions.insert((0, 2), stage::now() + 10 * MINUTE);
        write(&devices, "staging/file").unwrap();
        assert_eq!(devices.online().count(), 2);
        sleep(10 * MINUTE);
        devices.poll();
        assert_eq!(devices.online().count(), 3);
        devices.release();
        assert_eq!(markers(host), 3);
        other.release();
        assert_eq!(markers(host), 0);
    });
}

#[test]
fn a_mount_that_was_told_to_take_over_and_fell_back_to_reading_gives_way_later() {
    on_a_new_pool(|host| {
        let mut holder = host.holder();
        holder.is_told_to_take_over = true;
        host.cloud.state().partitions.extend([1, 2].map(|bucket| ((0, bucket), stage::now() + 60 * MINUTE)));
        let reader = Shape::USUAL.mount(host, holder, Arc::default()).unwrap();
        assert!(!reader.pool.fs().is_writable());
        reader.stop_workers();
        let (devices, other) = (&reader.pool.parts().objects.devices, Host::new(&host.cloud, 1));
        devices.release();
        let writer = other.start(|host| {
            let mount = Shape::USUAL.mount(&host, host.holder(), Arc::default()).unwrap();
            sleep(5 * MINUTE);
            mount.create(0).and_then(|()| mount.unmount())
        });
        sleep(2 * MINUTE);
        host.cloud.calm();
        devices.inspect();
        devices.inspect();
        assert_eq!(devices.online().count(), 0);
        writer.join().unwrap();
    });
}
