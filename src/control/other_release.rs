//! What `status` can learn from a daemon whose wire has another version, as after an upgrade of the package.
//!
//! The first release's greeting and status are read in full. From the second on, a greeting starts with the
//! daemon's version, whatever follows.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde::Deserialize;

use super::client::GREETING_TIMEOUT;
use super::wire::{MESSAGE, connect, receive_record, send_record};
use super::{ControlError, Greeting, Request};
use crate::admin::{Health, LostFile, MountStatus, PolicyStatus, Status, Step};
use crate::format::{Format, FormatError};
use crate::maintenance::JobStatus;
use crate::object::{Compression, DeviceState, Reputation};
use crate::pool::DeviceStatus;

const FIRST_WIRE: Format = Format { version: 1, ..MESSAGE };
const FIRST_RELEASE: &str = "0.1.0";

/// The first release's replies, as far as the one that is wanted.
#[derive(Deserialize)]
enum FirstReply {
    Interim,
    Healed,
    Changed,
    Status(Box<FirstStatus>),
}

#[derive(Deserialize)]
struct FirstStatus {
    name: String,
    id: String,
    health: Health,
    margin: i64,
    _pid: Option<u32>,
    _mount_point: Option<String>,
    _status_page: Option<String>,
    policy: Option<String>,
    scheme: Option<String>,
    total_bytes: u64,
    free_bytes: u64,
    raw_total_bytes: u64,
    raw_free_bytes: u64,
    objects: u64,
    degraded_objects: u64,
    unreadable_objects: u64,
    lost_files: Vec<LostFile>,
    last_scrub: Option<i64>,
    next_scrub: Option<i64>,
    scrubbing: bool,
    jobs: Vec<JobStatus>,
    encrypted: bool,
    meta: Option<String>,
    mounts: Vec<MountStatus>,
    policies: Vec<FirstPolicy>,
    warnings: Vec<String>,
    next_steps: Vec<Step>,
    devices: Vec<FirstDevice>,
}

#[derive(Deserialize)]
struct FirstPolicy {
    name: String,
    code: String,
    scheme: String,
    segment_size: u64,
    compression: Compression,
    tolerance: usize,
    devices: Option<Vec<u16>>,
    deprecated: bool,
    stored_bytes: u64,
    free_bytes: u64,
}

#[derive(Deserialize)]
struct FirstDevice {
    id: u16,
    location: String,
    region: String,
    zone: String,
    host: String,
    state: DeviceState,
    leaving: bool,
    problem: Option<String>,
    total_bytes: Option<u64>,
    free_bytes: Option<u64>,
    errors: u64,
    read_bytes: u64,
    written_bytes: u64,
    reputation: Reputation,
}

/// Fails with the daemon's version unless that is the first release.
pub fn status_of_other_release(socket: &Path) -> Result<(Status, Greeting), ControlError> {
    ask(&connect(socket)?)
}

fn ask(stream: &UnixStream) -> Result<(Status, Greeting), ControlError> {
    stream.set_read_timeout(Some(GREETING_TIMEOUT))?;
    let record = receive_record(stream)?;
    let greeting = match FIRST_WIRE.open(&record) {
        Ok(greeting) => greeting,
        Err(FormatError::UnknownVersion { found, .. }) => {
            let version = Format { version: found, ..MESSAGE }.open(&record);
            return Err(version.map_or(ControlError::OtherRelease, ControlError::OfRelease));
        }
        Err(_) => return Err(ControlError::OtherRelease),
    };
    stream.set_read_timeout(None)?;
    send_record(stream, &FIRST_WIRE.frame(&Request::Status))?;
    match FIRST_WIRE.open(&receive_record(stream)?) {
        Ok(FirstReply::Status(status)) => Ok(((*status).into(), greeting)),
        _ => Err(io::Error::other(format!("it is of ecfs {FIRST_RELEASE}, and gave no status")).into()),
    }
}

impl From<FirstStatus> for Status {
    fn from(first: FirstStatus) -> Self {
        Self {
            name: first.name,
            id: first.id,
            health: first.health,
            margin: first.margin,
            taken_over: false,
            pid: None,
            mount_point: None,
            status_page: None,
            daemon_version: Some(FIRST_RELEASE.into()),
            policy: first.policy,
            scheme: first.scheme,
            elastic: false,
            total_bytes: first.total_bytes,
            free_bytes: first.free_bytes,
            reserved_bytes: 0,
            capacity: None,
            raw_total_bytes: first.raw_total_bytes,
            raw_free_bytes: first.raw_free_bytes,
            objects: first.objects,
            degraded_objects: first.degraded_objects,
            unreadable_objects: first.unreadable_objects,
            objects_awaiting_listing: 0,
            lost_files: first.lost_files,
            last_scrub: first.last_scrub,
            next_scrub: first.next_scrub,
            scrubbing: first.scrubbing,
            jobs: first.jobs,
            encrypted: first.encrypted,
            features: Vec::new(),
            meta: first.meta,
            mounts: first.mounts,
            policies: first.policies.into_iter().map(Into::into).collect(),
            tier: None,
            warnings: first.warnings,
            next_steps: first.next_steps,
            devices: first.devices.into_iter().map(Into::into).collect(),
        }
    }
}

impl From<FirstPolicy> for PolicyStatus {
    fn from(first: FirstPolicy) -> Self {
        Self {
            name: first.name,
            code: first.code,
            scheme: first.scheme,
            elastic: false,
            segment_size: first.segment_size,
            compression: first.compression,
            tolerance: first.tolerance,
            devices: first.devices,
            deprecated: first.deprecated,
            stored_bytes: first.stored_bytes,
            free_bytes: first.free_bytes,
        }
    }
}

impl From<FirstDevice> for DeviceStatus {
    fn from(first: FirstDevice) -> Self {
        Self {
            id: first.id,
            location: first.location,
            disks: Vec::new(),
            region: first.region,
            zone: first.zone,
            host: first.host,
            state: first.state,
            leaving: first.leaving,
            problem: first.problem,
            total_bytes: first.total_bytes,
            free_bytes: first.free_bytes,
            errors: first.errors,
            read_bytes: first.read_bytes,
            written_bytes: first.written_bytes,
            reputation: first.reputation,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_daemon_of_the_first_release_gives_its_whole_status() {
        let (mut daemon, client) = UnixStream::pair().unwrap();
        // What that daemon sent, for a 2+1 pool that had lost a device.
        daemon.write_all(include_bytes!("../../tests/formats/1/status.wire")).unwrap();
        let (status, greeting) = ask(&client).unwrap();
        assert_eq!(FIRST_WIRE.payload(&receive_record(&daemon).unwrap()).unwrap().0, [0]);
        assert_eq!((status.health, status.margin, status.degraded_objects), (Health::Degraded, 0, 3));
        assert_eq!((status.daemon_version.as_deref(), greeting.locations.len()), (Some("0.1.0"), 3));
        assert_eq!((status.devices[2].state, status.policies[0].tolerance), (DeviceState::Missing, 1));
    }

    #[test]
    fn a_daemon_of_a_later_release_is_named_by_its_version() {
        let (daemon, client) = UnixStream::pair().unwrap();
        send_record(&daemon, &Format { version: 9, ..MESSAGE }.frame(&("7.1.0", [1_u8; 5]))).unwrap();
        assert!(matches!(ask(&client), Err(ControlError::OfRelease(version)) if version == "7.1.0"));
    }
}
