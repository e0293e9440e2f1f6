//! Finds out why a pool does not open for writing, and what each way out would cost. Then takes the one
//! that the owner chooses.

use serde::Serialize;

use super::{AdminError, LossReporter, Losses, Reporter, Status};
use crate::config::{PoolFile, StateDirectory, find_named, given_up};
use crate::device::node::Scope;
use crate::fs::namespace::{Namespace, TreeWalk};
use crate::fs::{FsError, InodeId};
use crate::ids::DeviceId;
use crate::maintenance::OnProgress;
use crate::meta::MetaError;
use crate::pool::{Access, Choice, Doubt, Found, Pool, PoolError};

#[derive(Debug, thiserror::Error)]
pub enum RecoverError {
    #[error(
        "none of the pool's devices that are here is {0:?}\n  `ecfs recover` lists their ids and locations."
    )]
    NoSuchDevice(String),
    #[error(
        "that alone does not make the pool writable, so nothing was changed\n  To give up what is listed, add --accept-loss."
    )]
    LossNotAccepted,
    #[error("the pool could not be opened for writing: {0}")]
    StillReadOnly(String),
}

#[derive(Serialize)]
pub struct Diagnosis {
    /// The newest first.
    pub histories: Vec<HistoryReport>,
    /// Only the owner can say which history is the pool.
    pub is_unclear: bool,
}

#[derive(Serialize)]
pub struct HistoryReport {
    /// The devices that are in no other history.
    pub devices: Vec<NamedDevice>,
    /// The pool opens as this history, or would with the device that is to be kept.
    pub is_chosen: bool,
    /// The history's devices were declared lost, and the pool has gone on without them.
    pub is_abandoned: bool,
    /// `None` if the history's metadata cannot be read. The status then says why.
    pub contents: Option<Contents>,
    pub status: Status,
}

#[derive(Serialize)]
pub struct NamedDevice {
    pub id: u16,
    pub location: String,
}

#[derive(Serialize)]
pub struct Contents {
    pub inodes: u64,
    /// The latest change to any inode, in seconds since 1970.
    pub last_change: i64,
    /// Changes after `last_change` may have been acknowledged, and are not here.
    pub lacks_journal: bool,
    /// Too few devices are here to be sure that this is the newest state.
    pub lacks_majority: bool,
    /// The devices that would leave the pool for good.
    pub devices_to_give_up: Vec<u16>,
    /// Objects that no file of this state uses, and that would be freed. They may hold later files' data.
    pub unlisted_objects: u64,
    /// Every lost file, if going on would give something up. Otherwise the status lists those that are known.
    pub lost_files: Losses,
}

impl Contents {
    pub fn needs_accepted_loss(&self) -> bool {
        self.lacks_journal || self.lacks_majority || !self.lost_files.is_empty()
    }
}

/// `name` is an id or an absolute location.
pub fn find_device(file: &PoolFile, name: &str) -> Result<DeviceId, AdminError> {
    let found = Found::at(file, Access::Read, Scope::Device)?;
    let here = found.devices.slots().filter_map(|slot| Some((slot.device()?, slot.location.clone())));
    let device = find_named(&here.collect::<Vec<_>>(), name);
    found.devices.release();
    Ok(device.ok_or_else(|| RecoverError::NoSuchDevice(name.into()))?)
}

/// Writes to no device.
pub fn diagnose(
    file: &PoolFile,
    keep: Option<DeviceId>,
    watch: &mut OnProgress,
) -> Result<Diagnosis, AdminError> {
    let found = Found::at(file, Access::Read, Scope::Device)?;
    let given_up = given_up::read(file, &StateDirectory::of_file(file)?);
    let (elected, _) =
        Choice { keep, ..Choice::default() }.apply(found.roots.clone(), &found.devices, &given_up)?;
    let name = |device: &DeviceId| {
        let location = found.devices.slot_of(*device).map(|slot| slot.location.clone());
        NamedDevice { id: device.0, location: location.unwrap_or_default() }
    };
    let all = found.roots.histories();
    let all: Vec<Vec<_>> = all.iter().map(|own| own.iter().map(name).collect()).collect();
    found.devices.release();
    drop(found);

    let is_unclear = elected.is_disputed || elected.is_abandoned;
    if elected.newest.database.is_some() && !is_unclear && keep.is_none() {
        // The histories are read from the devices, which may be whole while the database refuses them.
        Pool::open(file, Access::Read)?.close()?;
    }
    let mut histories = Vec::new();
    for devices in all {
        let Some(member) = devices.first().map(|device| DeviceId(device.id)) else { continue };
        let is_elected = match keep {
            Some(kept) => devices.iter().any(|device| device.id == kept.0),
            None => !elected.is_disputed && !elected.set_aside.contains(&member),
        };
        let (contents, status) = match examine(file, member, watch) {
            Ok((contents, status)) => (Some(contents), status),
            Err(AdminError::Pool(PoolError::Unreadable(pool))) => (None, Status::of_unreadable(*pool)),
            Err(other) => return Err(other),
        };
        let (is_chosen, is_abandoned) = (is_elected && !is_unclear, is_elected && elected.is_abandoned);
        histories.push(HistoryReport { devices, is_chosen, is_abandoned, contents, status });
    }
    Ok(Diagnosis { histories, is_unclear })
}

/// Reads one history from the devices, as far as its newest checkpoint if it has a database.
fn examine(
    file: &PoolFile,
    member: DeviceId,
    watch: &mut OnProgress,
) -> Result<(Contents, Status), AdminError> {
    let mut found = Found::at(file, Access::Read, Scope::Device)?;
    let keeps = Choice { keep: Some(member), ..Choice::default() };
    let (_, to_give_up) =
        Choice { accepts_loss: true, ..keeps.clone() }.apply(found.roots.clone(), &found.devices, &[])?;
    let lacks_majority = !keeps.apply(found.roots.clone(), &found.devices, &[])?.0.is_certain();
    found.roots = found.roots.keeping(member).ok_or(MetaError::NoRoot)?;
    let pool = Pool::of_found_as_it_is(file, found)?;
    let lacks_journal = pool.read_only_reasons().doubt == Some(Doubt::LostJournal);
    let lost_files = if lacks_journal || lacks_majority || !to_give_up.is_empty() {
        LossReporter::of(&pool).find_losses(watch)?
    } else {
        Losses::default()
    };
    let status = Reporter::of(&pool).status()?;
    pool.parts().objects.devices.finish_listing();
    let mut unlisted = pool.parts().objects.strays(usize::MAX);
    pool.parts().catalog.each_object(|object| _ = unlisted.remove(&object.id))?;
    let contents = Contents {
        inodes: pool.fs().inode_count()?,
        last_change: last_change(&pool.parts().namespace)?,
        lacks_journal,
        lost_files,
        lacks_majority,
        devices_to_give_up: to_give_up.iter().map(|device| device.0).collect(),
        unlisted_objects: unlisted.len() as u64,
    };
    pool.close()?;
    Ok((contents, status))
}

fn last_change(namespace: &Namespace) -> Result<i64, FsError> {
    let (mut latest, mut walk) = (namespace.inode(InodeId::ROOT)?.changed, TreeWalk::new(namespace));
    walk.enter(InodeId::ROOT, ());
    while let Some(page) = walk.next_page()? {
        for entry in page.entries {
            let inode = namespace.inode(entry.id)?;
            latest = latest.max(inode.changed);
            if inode.is_directory() {
                walk.enter(entry.id, ());
            }
        }
    }
    Ok(latest.seconds)
}

/// Records the choice on the devices. Returns the status that the pool then has.
pub fn recover(file: &PoolFile, choice: &Choice) -> Result<Status, AdminError> {
    let pool = Pool::open_choosing(file, choice)?;
    let refusal = pool.read_only_reasons().write_refusal.clone().or(pool.doubt().map(String::from));
    let status = Reporter::of(&pool).status();
    pool.close()?;
    refusal.map_or(status, |reason| Err(RecoverError::StillReadOnly(reason).into()))
}
