//! Says which objects, archives and devices hold a file.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use serde::{Deserialize, Serialize};

use super::{Pool, PoolError};
use crate::archive::ObjectInfo;
use crate::fs::{FsError, Inode, InodeId};
use crate::ids::PolicyId;
use crate::object::{Condition, margin_of};

#[derive(Serialize, Deserialize)]
pub enum FileName {
    Inode(u64),
    /// From the pool's root.
    Path(std::ffi::OsString),
}

#[derive(Serialize, Deserialize)]
pub struct Located {
    pub inode: u64,
    pub size: u64,
    /// For its new data.
    pub policy: String,
    pub objects: Vec<LocatedObject>,
}

#[derive(Serialize, Deserialize)]
pub struct LocatedObject {
    pub id: String,
    pub policy: String,
    #[serde(rename = "type")]
    pub code: String,
    pub scheme: String,
    pub length: u32,
    pub margin: i64,
    pub archives: Vec<LocatedArchive>,
}

#[derive(Serialize, Deserialize)]
pub struct LocatedArchive {
    pub index: u8,
    pub device: u16,
    pub path: String,
    pub durable: bool,
    pub damaged: bool,
}

impl Pool {
    pub fn locate(&self, file: &FileName) -> Result<Located, PoolError> {
        let (id, inode) = self.resolve(file)?;
        // Data that is still in the write buffer or the journal has no archives to show.
        if self.parts.gate.check_accepting().is_ok() {
            self.parts.write_path.flush()?;
        }
        let objects =
            self.parts.reader.objects_of(id)?.iter().map(|object| self.locate_object(object)).collect();
        Ok(Located { policy: self.policy_name(inode.policy), inode: id.0, size: inode.size, objects })
    }

    pub(super) fn resolve(&self, file: &FileName) -> Result<(InodeId, Inode), PoolError> {
        match file {
            FileName::Inode(number) => Ok((InodeId(*number), self.fs.inode(InodeId(*number))?)),
            FileName::Path(path) => self.find(path.as_ref()),
        }
    }

    pub(super) fn policy_name(&self, id: PolicyId) -> String {
        self.parts.objects.topology().policy_or_strongest(id).name.clone()
    }

    /// Follows a path from the pool's root. It follows no symlink.
    pub(super) fn find(&self, path: &Path) -> Result<(InodeId, Inode), PoolError> {
        let step = |(id, inode): (InodeId, Inode), part| match part {
            Component::Normal(name) if inode.is_directory() => self.fs.lookup(id, name.as_bytes()),
            Component::Normal(_) => Err(FsError::NotDirectory),
            Component::ParentDir => Err(FsError::Invalid),
            _ => Ok((id, inode)),
        };
        let found = path.components().try_fold((InodeId::ROOT, self.fs.inode(InodeId::ROOT)?), step);
        found.map_err(|cause| PoolError::Path { path: path.into(), cause })
    }

    fn locate_object(&self, object: &ObjectInfo) -> LocatedObject {
        let devices = &self.parts.objects.devices;
        let mut places = devices.online_places(object.id);
        places.sort_by_key(|place| place.name.index);
        let archives = places.iter().filter_map(|place| {
            Some(LocatedArchive {
                index: place.name.index,
                device: place.device.0,
                path: format!("{}/{}", devices.slot_of(place.device)?.location, place.name.path()),
                durable: place.name.is_durable(),
                damaged: place.condition != Condition::Intact,
            })
        });
        LocatedObject {
            id: object.id.to_string(),
            policy: self.policy_name(object.policy),
            code: object.layout.code.to_string(),
            scheme: object.layout.scheme.to_string(),
            length: object.length,
            margin: margin_of(object.layout, &places) as i64,
            archives: archives.collect(),
        }
    }
}
