//! `device add`, `device replace` and `device remove`.

use std::path::Path;
use std::time::Instant;

use bytesize::ByteSize;

use super::arguments::{DeviceCommand, Joining};
use super::healing::ask_with_progress;
use super::target::{COPY_WAIT, RECHECK_INTERVAL, Target};
use super::{CliError, report};
use crate::admin::{AdminError, Change, ChangeError, DeviceAdmin, NewDevice};
use crate::config::{self, PoolFile};
use crate::control::{Reply, Request};
use crate::ids::DeviceId;
use crate::plural::counted;
use crate::pool::{Access, Pool, PoolError};

fn location_of(path: &Path) -> Result<String, CliError> {
    Ok(config::absolute_location(path)?)
}

/// A device's name in a request: its id if `device` is a number, or else its location.
pub fn name_of(device: &Path) -> Result<String, CliError> {
    device
        .to_str()
        .filter(|text| text.parse::<u16>().is_ok())
        .map_or_else(|| location_of(device), |id| Ok(id.into()))
}

fn new_device(device: &Path, joining: Joining, policies: Vec<String>) -> Result<NewDevice, CliError> {
    let Joining { weight, host, zone, region, secret_file } = joining;
    let secret_file = secret_file.as_deref().map(location_of).transpose()?;
    Ok(NewDevice { location: location_of(device)?, secret_file, weight, host, zone, region, policies })
}

/// Lists what cannot be read without the devices that are away, and fails unless the user accepts that loss.
/// Returns whether anything is lost.
fn weigh_losses(target: Target, accepts_loss: bool, is_dry_run: bool) -> Result<bool, CliError> {
    let Reply::Losses(losses) = ask_with_progress(target, &Request::FindLosses)? else {
        return Err(CliError::UnexpectedReply);
    };
    if losses.is_empty() {
        return Ok(false);
    }
    if !accepts_loss {
        return Err(AdminError::from(ChangeError::WouldLoseData(losses)).into());
    }
    let (verb, files) =
        (if is_dry_run { "Would give" } else { "Giving" }, counted(losses.0.len() as u64, "file"));
    report::print(&format!("{verb} up these bytes of {files}, which cannot be read:\n{losses}"))?;
    Ok(true)
}

/// Waits for the threads of the pool that was just closed to let go of its devices.
fn open_without(path: &Path, lost: &[DeviceId]) -> Result<Pool, PoolError> {
    let (file, deadline) = (PoolFile::read(path)?, Instant::now() + COPY_WAIT);
    loop {
        match Pool::open_without(&file, lost) {
            Err(error) if error.is_in_use() && Instant::now() < deadline => {
                std::thread::sleep(RECHECK_INTERVAL)
            }
            opened => return opened,
        }
    }
}

pub fn run(command: DeviceCommand) -> Result<(), CliError> {
    let accepts_loss = matches!(command, DeviceCommand::Replace { accept_loss: true, .. });
    let (path, change, is_dry_run, lost) = match command {
        DeviceCommand::Offline { target, device } => return super::offline::offline(&target, &device),
        DeviceCommand::Online { target, device } => return super::offline::online(&target, &device),
        DeviceCommand::Add { target, devices, joining, policies, dry_run } => {
            let new = devices.iter().map(|device| new_device(device, joining.clone(), policies.clone()));
            (target, Change::AddSeveral(new.collect::<Result<_, _>>()?), dry_run, Vec::new())
        }
        DeviceCommand::Replace { target, old, new, joining, lost, dry_run, .. } => {
            let new = new_device(&new, joining, Vec::new())?;
            (target, Change::Replace { old: name_of(&old)?, new }, dry_run, lost)
        }
        DeviceCommand::Remove { target, device, dry_run } => {
            (target, Change::Remove { old: name_of(&device)? }, dry_run, Vec::new())
        }
    };
    let open = || Target::open(&path, if is_dry_run { Access::Read } else { Access::Write });
    let target = open()?;
    let locations: Vec<_> = change.new_devices().iter().map(|new| new.location.clone()).collect();
    if let Some(daemon) = target.daemon().filter(|_| !locations.is_empty()) {
        config::check_mount_point(daemon.mount_point.as_ref(), &locations, Path::new("/"))?;
    }
    let (target, change) = match (target, change) {
        (Target::Direct(pool), Change::Replace { old, new }) if pool.lacks_majority() => {
            DeviceAdmin::of(&pool).check_new(&new)?;
            let names = lost.iter().map(|device| name_of(device)).chain([Ok(old.clone())]);
            let lost = DeviceAdmin::of(&pool)
                .check_lost(&names.collect::<Result<Vec<_>, _>>()?, &PoolFile::read(&path)?)?;
            weigh_losses(Target::Direct(pool), accepts_loss, is_dry_run)?;
            if is_dry_run {
                (open()?, Change::Replace { old, new })
            } else {
                (Target::Direct(Box::new(open_without(&path, &lost)?)), Change::Add(new))
            }
        }
        (target, Change::Replace { old, new }) if accepts_loss => {
            match weigh_losses(target, true, is_dry_run)? {
                true => (open()?, Change::ReplaceLost { old, new }),
                false => (open()?, Change::Replace { old, new }),
            }
        }
        unchanged => unchanged,
    };
    let (is_mounted, is_removal) = (target.daemon().is_some(), matches!(change, Change::Remove { .. }));
    let Reply::Changed(preview) = ask_with_progress(target, &Request::Change { change, is_dry_run })? else {
        return Err(CliError::UnexpectedReply);
    };

    let [moving, raw, before, after] =
        [preview.moving_bytes, preview.raw_bytes, preview.usable_bytes_before, preview.usable_bytes_after]
            .map(ByteSize);
    let device = preview.device;
    for device in &preview.on_root_filesystem {
        log::warn!(
            "device {device} is on the root filesystem, unlike the others\n  If its disk is not mounted, replace it again with a directory on one that is."
        );
    }
    let ids: Vec<_> = (device..=u16::MAX).take(locations.len()).map(|id| id.to_string()).collect();
    let joined = match ids.len() {
        ..=1 => format!("Device {device} has joined the pool."),
        _ => format!("Devices {} have joined the pool.", ids.join(", ")),
    };
    let (verb, outcome) = match (is_dry_run, is_removal, is_mounted) {
        (true, ..) => ("would move", "Nothing was changed.".into()),
        (_, true, _) => ("had to move", format!("Device {device} has left the pool, and is safe to pull.")),
        (_, _, true) => {
            ("will move", format!("{joined} The daemon moves the data; `ecfs repair` waits for that."))
        }
        _ => ("will move", format!("{joined} To move the data, mount the pool or run `ecfs repair`.")),
    };
    let limit = preview.capacity.as_ref().filter(|_| !is_removal).map(report::limit).unwrap_or_default();
    report::print(&format!(
        "{moving} of {raw} {verb}. Usable space: {before} before, {after} after.\n{limit}{outcome}\n"
    ))
}
