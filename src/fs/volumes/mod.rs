//! Makes, limits, lists and deletes volumes.

mod delete;
mod divide;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use delete::{Deletion, VolumeDeleter};
pub use divide::Divider;
use serde::{Deserialize, Serialize};

use super::data::WritePath;
use super::history::joined;
use super::namespace::schema::{self, Account, Tally, Transition, Volume, Work};
use super::namespace::steps::GoesOn;
use super::namespace::{Inode, InodeId, Namespace, ROOT_VOLUME, VolumeId, names, usage, versions, volume};
use super::space::{Admission, Reclaimer, WriteGate};
use super::{FsError, Parts, VolumeError};
use crate::fs::namespace::shards;
use crate::meta::{RootStore, View};

/// Changes to a volume's settings. A field that is `None` stays as it is, and a limit of `Some(None)` is lifted.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct VolumeSettings {
    /// The limits are this user's, in the volume.
    pub user: Option<u32>,
    pub max_bytes: Option<Option<u64>>,
    pub max_files: Option<Option<u64>>,
    pub is_in_pool_snapshots: Option<bool>,
}

#[derive(Serialize, Deserialize)]
pub struct VolumeUse {
    pub id: VolumeId,
    /// The path from the pool's root. It is empty for the root volume.
    pub path: Vec<u8>,
    pub account: Account,
    pub held_bytes: u64,
    pub snapshots: u64,
    pub is_in_pool_snapshots: bool,
    /// The name of the snapshot that has been received in part.
    pub receiving: Option<String>,
    pub users: Vec<(u32, Account)>,
}

pub struct Volumes {
    namespace: Arc<Namespace>,
    root: Arc<dyn RootStore>,
    write_path: Arc<dyn WritePath>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
    reclaimer: Arc<Reclaimer>,
}

/// The path of a directory from the pool's root.
pub fn path_of(view: &dyn View, mut directory: InodeId) -> Result<Vec<u8>, FsError> {
    let (mut names, mut on_the_way) = (Vec::new(), BTreeSet::new());
    while directory != InodeId::ROOT && on_the_way.insert(directory) {
        let Inode { parent, position, .. } = Inode::load(view, directory)?;
        // A volume above may be in the middle of a transition, and list no such name for now.
        let name = names::in_parent(view, directory, (parent, position))?;
        names.push(name.unwrap_or(b"?".into()));
        directory = if schema::inode(parent).get(view, &())?.is_some() { parent } else { InodeId::ROOT };
    }
    Ok(names.iter().rev().fold(Vec::new(), |path, name| joined(&path, name)))
}

impl Volumes {
    pub fn new(parts: &Parts) -> Self {
        Self {
            namespace: parts.namespace.clone(),
            root: parts.root.clone(),
            write_path: parts.write_path.clone(),
            gate: parts.gate.clone(),
            admission: parts.admission.clone(),
            reclaimer: parts.reclaimer.clone(),
        }
    }

    /// Whether the pool has been upgraded to have volumes, and its rows have not all followed yet.
    pub fn needs_counting(&self) -> bool {
        self.root.features().has_volumes() && self.namespace.view(usage::check_counted).is_err()
    }

    /// Gives an upgraded pool its root volume, and counts there all that it has. It goes on after a crash.
    pub fn count(&self, goes_on: GoesOn) -> Result<(), FsError> {
        if !self.needs_counting() {
            return Ok(());
        }
        let mut steps = 0;
        let mut admit = |adds_rows: bool| {
            steps += 1;
            self.gate.admit_upkeep()?;
            if adds_rows {
                self.admission.check_reserve()?;
            }
            if goes_on(steps) { Ok(()) } else { Err(FsError::Stopped) }
        };
        admit(false)?;
        self.namespace.change(|transaction| volume::begin(transaction, self.namespace.now()))?;
        let has_versions = !self.namespace.view(|view| schema::all_versions().page(view, &[], 1))?.is_empty();
        let mut next = has_versions.then(Vec::new);
        while let Some(first) = next {
            admit(true)?;
            next = self.namespace.change(|transaction| versions::adopt_step(transaction, &first))?;
        }
        while admit(false).and_then(|()| self.namespace.change(usage::count_step))? {}
        Ok(())
    }

    /// Drops the rows of deleted volumes that nothing refers to any more.
    pub fn forget_deleted(&self) -> Result<(), FsError> {
        for (id, volume) in self.namespace.view(|view| schema::volumes().all(view))? {
            if volume.is_deleted && self.namespace.view(|view| volume::is_forgettable(view, id, &volume))? {
                self.gate.admit_freeing()?;
                self.namespace.change(|transaction| volume::forget(transaction, id))?;
            }
        }
        Ok(())
    }

    /// Fails unless `directory` is the top of a volume. The root always is.
    pub fn find(&self, directory: InodeId) -> Result<VolumeId, FsError> {
        let is_top = self.namespace.view(|view| volume::is_top(view, directory))?;
        if is_top { Ok(directory.0) } else { Err(VolumeError::NotAVolume.into()) }
    }

    pub fn set(&self, id: VolumeId, settings: &VolumeSettings) -> Result<(), FsError> {
        // A limit is how the owner stops whoever has filled the pool.
        self.gate.admit_freeing()?;
        let limit = |account: &mut Account| {
            account.max_bytes = settings.max_bytes.unwrap_or(account.max_bytes);
            account.max_files = settings.max_files.unwrap_or(account.max_files);
        };
        self.namespace.change(|transaction| {
            usage::check_counted(transaction)?;
            let volume = Volume::load(transaction, id)?;
            match settings.is_in_pool_snapshots {
                None => {}
                Some(false) if id == ROOT_VOLUME => return Err(VolumeError::Root.into()),
                Some(wants_pool_snapshots) => {
                    schema::volumes().put(transaction, &id, &Volume { wants_pool_snapshots, ..volume })
                }
            }
            shards::fold(transaction)?;
            let Some(user) = settings.user else {
                return Tally::edit(transaction, id, |tally| limit(&mut tally.account));
            };
            let mut account = usage::account(transaction, id, user)?;
            limit(&mut account);
            account.save(transaction, id, user);
            Ok(())
        })
    }

    /// In the order of their paths.
    pub fn list(&self) -> Result<Vec<VolumeUse>, FsError> {
        // Recent writes and deletions are counted first. If that fails, the list has the counts as they are stored.
        if self.gate.check_freeing().is_ok() {
            let _ = self.write_path.publish(None).and_then(|()| self.reclaimer.delete_orphans());
        }
        self.namespace.view(|view| {
            usage::check_counted(view)?;
            let sums = shards::Sums::load(view)?;
            let (covered, mut all) = (volume::covered_now(view, ROOT_VOLUME)?, Vec::new());
            for (id, volume) in schema::volumes().all(view)?.into_iter().filter(|(_, one)| !one.is_deleted) {
                let Tally { account, held_bytes, .. } = sums.tally(view, id)?;
                let receiving = match schema::transitions().get(view, &id)? {
                    Some(Transition::Rewriting { work: Work::Receiving(receipt), .. }) => Some(receipt.name),
                    _ => None,
                };
                all.push(VolumeUse {
                    id,
                    path: path_of(view, InodeId(id))?,
                    account,
                    held_bytes,
                    snapshots: Inode::load(view, InodeId::snapshots_of(id))?.size,
                    is_in_pool_snapshots: covered.contains(&id)
                        || receiving.is_some() && volume.wants_pool_snapshots,
                    receiving,
                    users: sums.accounts(view, id)?.into_iter().collect(),
                });
            }
            all.sort_by(|one, other| one.path.cmp(&other.path));
            Ok(all)
        })
    }
}
