//! Takes devices out of service on this host, and back in.
//!
//! They are listed in a file beside the pool file. So they are known before any device is opened, and
//! one can be brought back while the pool cannot be opened without it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::file_edits::replace_like;
use super::{DeviceStatus, Pool, PoolError, PoolFile, shares_a_directory};
use crate::device::Platform;
use crate::ids::{DeviceId, PoolId};
use crate::object::{Devices, OfflineDevices, margin_of};
use crate::plural::counted;

const HEADING: &str =
    "# The devices that `ecfs device offline` keeps out of the pool. Without this file, none is.\n";
/// A put needs this many devices for the narrowest scheme.
const MIN_TAKERS: usize = 2;

/// Two devices that can each be spared must not both go.
static ONE_CHANGE_AT_A_TIME: Mutex<()> = Mutex::new(());

#[derive(Debug, thiserror::Error)]
pub enum OfflineError {
    #[error(
        "without device {device} writes would stop: they need {needed} devices, and {left} would be online\n  \
         Bring back the devices that are away, or add one. Otherwise unmount the pool to work on the disk."
    )]
    WritesWouldStop { device: DeviceId, left: usize, needed: usize },
    #[error(
        "without device {device} some data could not be read: {what}\n  \
         Bring back the devices that are away and run `ecfs repair`. Otherwise unmount the pool to work on the disk."
    )]
    DataWouldBeUnreadable { device: DeviceId, what: String },
    #[error("device {0} is offline, but its disk stays busy until the requests that hang on it have ended")]
    StillBusy(DeviceId),
    #[error("cannot make sense of {0:?}: {1}\n  Delete it, which brings all devices online.")]
    BadList(PathBuf, toml::de::Error),
}

#[derive(Serialize, Deserialize)]
struct Contents {
    pool: String,
    device: Vec<Line>,
}

#[derive(Serialize, Deserialize)]
struct Line {
    id: u16,
    location: Option<String>,
}

/// The file that lists a pool's offline devices.
struct OfflineList<'a> {
    pool_file: &'a Path,
    pool: PoolId,
}

impl<'a> OfflineList<'a> {
    fn of(file: &'a PoolFile) -> Self {
        Self { pool_file: &file.path, pool: file.id }
    }

    fn path(&self) -> PathBuf {
        self.pool_file.with_added_extension("offline")
    }

    fn read(&self) -> Result<OfflineDevices, PoolError> {
        let path = self.path();
        let bytes = match super::text::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(OfflineDevices::new()),
            read => read.map_err(PoolError::io("read", &path))?,
        };
        let contents: Contents =
            toml::from_slice(&bytes).map_err(|error| OfflineError::BadList(path, error))?;
        // An earlier pool may have had a file of the same name.
        let lines = contents.device.into_iter().filter(|_| contents.pool == self.pool.to_string());
        Ok(lines.map(|line| (DeviceId(line.id), line.location)).collect())
    }

    fn write(&self, offline: &OfflineDevices) -> Result<(), PoolError> {
        let path = self.path();
        let lines = offline.iter().map(|(id, location)| Line { id: id.0, location: location.clone() });
        let contents = Contents { pool: self.pool.to_string(), device: lines.collect() };
        let write = || {
            if !offline.is_empty() {
                let text = toml::to_string(&contents).map_err(std::io::Error::other)?;
                return replace_like(self.pool_file, &path, &format!("{HEADING}{text}"));
            }
            if path.try_exists()? {
                std::fs::remove_file(&path)?;
            }
            std::fs::File::open(path.with_file_name(""))?.sync_all()
        };
        write().map_err(PoolError::io("update", &path))
    }
}

/// `name` is an id, or an absolute location.
fn find_offline(offline: &OfflineDevices, name: &str) -> Option<DeviceId> {
    let is_named = |(id, location): &(&DeviceId, &Option<String>)| match name.parse::<u16>() {
        Ok(number) => number == id.0,
        Err(_) => shares_a_directory(location.as_slice(), &[name.into()]),
    };
    offline.iter().find(is_named).map(|(id, _)| *id)
}

/// Looks at all of a pool file's locations but those that are offline.
pub(super) fn discover(platform: &Platform, file: &PoolFile) -> Result<Arc<Devices>, PoolError> {
    Devices::discover_except(platform, file.id, &file.locations, OfflineList::of(file).read()?)
        .map_err(PoolError::io("start threads for", &file.path))
}

/// For a pool that is not open, and may need the device to be opened at all.
pub fn strike_off_offline(file: &PoolFile, name: &str) -> Result<(), PoolError> {
    let list = OfflineList::of(file);
    let mut offline = list.read()?;
    find_offline(&offline, name).and_then(|id| offline.remove(&id)).map_or(Ok(()), |_| list.write(&offline))
}

/// Returns when nothing on the device is open any more.
pub fn take_offline(pool: &Pool, name: &str) -> Result<DeviceStatus, PoolError> {
    let _alone = ONE_CHANGE_AT_A_TIME.lock();
    let devices = &pool.parts.objects.devices;
    let device = pool.find_device(name)?;
    devices.rescan();
    check_can_spare(pool, device)?;
    let mut offline = devices.offline();
    // A missing device is shown at any vacant location, which may be another's.
    let joined_at = pool.parts.objects.topology().locations.get(&device).cloned();
    let is_vacant =
        |location: &String| devices.slots().any(|slot| slot.location == *location && slot.device().is_none());
    let location = devices.slot_of(device).map(|slot| slot.location.clone()).or(joined_at.filter(is_vacant));
    offline.entry(device).or_insert(location);
    let is_closed = record(pool, offline)?;
    // Moves the journal off it.
    if devices.check_write_quorum().is_ok() {
        pool.parts.root.heal()?;
    }
    if is_closed { status_of(pool, device) } else { Err(OfflineError::StillBusy(device).into()) }
}

/// Returns when the device has rejoined, or has been found not to be there.
pub fn bring_online(pool: &Pool, name: &str) -> Result<DeviceStatus, PoolError> {
    let _alone = ONE_CHANGE_AT_A_TIME.lock();
    let devices = &pool.parts.objects.devices;
    let mut offline = devices.offline();
    let device = find_offline(&offline, name).map_or_else(|| pool.find_device(name), Ok)?;
    if offline.remove(&device).is_some() {
        record(pool, offline)?;
    }
    devices.rescan();
    devices.await_late_devices(pool.parts.objects.topology().devices.len());
    status_of(pool, device)
}

/// Gives a location to a new device. An offline one that was there stays out, wherever it turns up.
pub(super) fn vacate(pool: &Pool, location: &str) -> Result<(), PoolError> {
    let _alone = ONE_CHANGE_AT_A_TIME.lock();
    let mut offline = pool.parts.objects.devices.offline();
    let Some(earlier) = find_offline(&offline, location) else { return Ok(()) };
    offline.insert(earlier, None);
    record(pool, offline).map(drop)
}

/// Returns whether nothing is open on any of them.
fn record(pool: &Pool, mut offline: OfflineDevices) -> Result<bool, PoolError> {
    let (devices, topology) = (&pool.parts.objects.devices, pool.parts.objects.topology());
    offline.retain(|device, _| topology.has(*device));
    if let Some(local) = &pool.local {
        OfflineList { pool_file: &local.file, pool: devices.pool }.write(&offline)?;
    }
    Ok(devices.set_offline(offline))
}

fn status_of(pool: &Pool, device: DeviceId) -> Result<DeviceStatus, PoolError> {
    let status = pool.device_statuses().into_iter().find(|status| status.id == device.0);
    Ok(status.ok_or_else(|| super::changing::ChangeError::NoSuchDevice(device.to_string()))?)
}

fn check_can_spare(pool: &Pool, device: DeviceId) -> Result<(), PoolError> {
    let (store, devices) = (&pool.parts.objects, &pool.parts.objects.devices);
    let Some(slot) = devices.slot_of(device).filter(|slot| slot.is_readable()) else { return Ok(()) };
    let mut objects = 0;
    pool.parts.catalog.each_object(|object| {
        let mut elsewhere = devices.online_places(object.id);
        elsewhere.retain(|place| place.device != device);
        let is_here = || devices.inventory.places(object.id).iter().any(|place| place.device == device);
        objects += u64::from(margin_of(object.layout, &elsewhere) < 0 && is_here());
    })?;
    let unreadable = |what| Err(OfflineError::DataWouldBeUnreadable { device, what }.into());
    if objects > 0 {
        return unreadable(counted(objects, "object"));
    }
    if !slot.is_online() {
        return Ok(());
    }
    let online = devices.online().filter(|(other, _)| *other != device).count();
    let takers = store.takers().iter().filter(|(other, _)| *other != device).count();
    for (left, needed) in [(online, store.topology().majority()), (takers, MIN_TAKERS)] {
        if left < needed {
            return Err(OfflineError::WritesWouldStop { device, left, needed }.into());
        }
    }
    // Only a writer can make another copy of the journal.
    if !pool.fs.is_writable() && pool.parts.root.margin() < 1 {
        return unreadable("the journal may have no other copy".into());
    }
    Ok(())
}
