//! `device offline` and `device online`.

use std::path::Path;

use super::CliError;
use super::device::name_of;
use super::report::{self, escaped};
use super::target::{Target, daemon_of};
use crate::admin;
use crate::config::PoolFile;
use crate::control::{Reply, Request};
use crate::pool::{Access, DeviceStatus};

pub fn offline(target: &Path, device: &Path) -> Result<(), CliError> {
    let DeviceStatus { id, .. } = ask(target, Access::Write, &Request::TakeOffline(name_of(device)?))?;
    report::print(&format!(
        "Device {id} is offline, and its disk can be unmounted. `ecfs device online` brings it back.\n"
    ))
}

pub fn online(target: &Path, device: &Path) -> Result<(), CliError> {
    let name = name_of(device)?;
    if target.is_file() {
        let file = PoolFile::read(target)?;
        if daemon_of(&file)?.is_none() {
            admin::strike_off_offline(&file, &name)?;
        }
    }
    let device = ask(target, Access::Read, &Request::BringOnline(name))?;
    report::print(&match device.is_working() {
        true => format!("Device {} is online.\n", device.id),
        false => format!(
            "Device {} is no longer kept out, and rejoins when it works. It is {}: {}\n",
            device.id,
            device.state.name(),
            escaped(device.problem.as_deref().unwrap_or("not ready"))
        ),
    })
}

fn ask(target: &Path, access: Access, request: &Request) -> Result<DeviceStatus, CliError> {
    match Target::open(target, access)?.ask(request, &mut drop)? {
        Reply::Device(device) => Ok(device),
        _ => Err(CliError::UnexpectedReply),
    }
}
