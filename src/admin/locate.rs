//! Says which objects, archives and devices hold a file.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::AdminError;
use crate::archive::ObjectInfo;
use crate::fs::data::{Reader, WritePath};
use crate::fs::space::WriteGate;
use crate::fs::{Filesystem, FsError, Inode, InodeId};
use crate::ids::PolicyId;
use crate::object::{Condition, ObjectStore, margin_of};
use crate::pool::Pool;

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
    /// The policy of the file's new data.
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

pub(super) fn resolve(fs: &Filesystem, file: &FileName) -> Result<(InodeId, Inode), AdminError> {
    match file {
        FileName::Inode(number) => Ok((InodeId(*number), fs.inode(InodeId(*number))?)),
        FileName::Path(path) => find_path(fs, path.as_ref()),
    }
}

/// Follows a path from the pool's root. It follows no symlink.
pub(super) fn find_path(fs: &Filesystem, path: &Path) -> Result<(InodeId, Inode), AdminError> {
    let step = |(id, inode): (InodeId, Inode), part| match part {
        Component::Normal(name) if inode.is_directory() => fs.lookup(id, name.as_bytes()),
        Component::Normal(_) => Err(FsError::NotDirectory),
        Component::ParentDir => Err(FsError::Invalid),
        _ => Ok((id, inode)),
    };
    let found = path.components().try_fold((InodeId::ROOT, fs.inode(InodeId::ROOT)?), step);
    found.map_err(|cause| AdminError::Path { path: path.into(), cause })
}

pub struct Locator<'a> {
    objects: &'a Arc<ObjectStore>,
    fs: &'a Filesystem,
    reader: &'a Arc<Reader>,
    gate: &'a WriteGate,
    write_path: &'a dyn WritePath,
}

impl<'a> Locator<'a> {
    pub fn of(pool: &'a Pool) -> Self {
        Self {
            objects: &pool.parts().objects,
            fs: pool.fs(),
            reader: &pool.parts().reader,
            gate: &pool.parts().gate,
            write_path: &*pool.parts().write_path,
        }
    }

    pub fn locate(&self, file: &FileName) -> Result<Located, AdminError> {
        let (id, inode) = resolve(self.fs, file)?;
        // Data that is still in the write buffer or the journal has no archives to show.
        if self.gate.check_accepting().is_ok() {
            self.write_path.flush()?;
        }
        let objects = self.reader.objects_of(id)?.iter().map(|object| self.locate_object(object)).collect();
        Ok(Located { policy: self.policy_name(inode.policy), inode: id.0, size: inode.size, objects })
    }

    fn policy_name(&self, id: PolicyId) -> String {
        self.objects.topology().policy_or_strongest(id).name.clone()
    }

    fn locate_object(&self, object: &ObjectInfo) -> LocatedObject {
        let devices = &self.objects.devices;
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
