//! Says how much a directory can take, and what the pool depends on, for a command that moves files in.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::AdminError;
use super::locate::{FileName, resolve};
use crate::config::{Host, OfflineList, PoolFile};
use crate::fs::namespace::schema;
use crate::ids::DeviceId;
use crate::object::{Compression, SpaceModel};
use crate::pool::Pool;

#[derive(Serialize, Deserialize)]
pub struct Room {
    /// The free space under the directory's policy.
    pub free: SpaceModel,
    pub compresses: bool,
    /// What is left of the quota of the directory's volume.
    pub quota_bytes: Option<u64>,
    /// Each online device, with the `volume` of its `Space`.
    pub volumes: Vec<(DeviceId, u64)>,
    /// The locations of all devices, online or not.
    pub locations: Vec<String>,
    /// The state directory, the pool file and the files that go with it. Some may not exist.
    pub own_paths: Vec<OsString>,
}

impl Room {
    pub fn of(pool: &Pool, directory: &FileName) -> Result<Self, AdminError> {
        let (parts, (_, inode)) = (pool.parts(), resolve(pool.fs(), directory)?);
        parts.gate.check_freeing()?;
        let devices = &parts.objects.devices;
        // The caller may just have freed space behind the pool's back.
        devices.refresh();
        let topology = parts.objects.topology();
        let policy = topology.policy_or_strongest(inode.policy);
        let tally = parts.namespace.view(|view| schema::tallies().get(view, &inode.volume))?;
        Ok(Self {
            free: parts.objects.models(policy).free,
            compresses: policy.compression != Compression::None,
            quota_bytes: tally
                .and_then(|tally| Some(tally.account.max_bytes?.saturating_sub(tally.account.bytes))),
            volumes: devices.online().map(|(device, slot)| (device, slot.space().volume)).collect(),
            locations: devices.slots().map(|slot| slot.location.clone()).collect(),
            own_paths: pool.host().map(own_paths).transpose()?.unwrap_or_default(),
        })
    }
}

fn own_paths(host: &Host) -> Result<Vec<OsString>, AdminError> {
    let file = PoolFile::read(&host.pool_file)?;
    let always = [host.state.0.clone(), OfflineList::of(&file).path(), file.path];
    Ok(always.into_iter().chain(file.key_file).chain(file.secret_file).map(OsString::from).collect())
}
