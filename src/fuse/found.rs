//! An inode as the kernel is told of it.

use fuser::Generation;

use super::caller::Caller;
use super::set_id;
use crate::fs::{Filesystem, FsError, Inode, InodeId};

pub struct Found {
    pub id: InodeId,
    pub inode: Inode,
    pub generation: Generation,
    /// The kernel may remember the name that led to it.
    pub is_same_for_all: bool,
}

impl Found {
    pub fn new(fs: &Filesystem, (id, inode): (InodeId, Inode)) -> Result<Self, FsError> {
        let generation = Generation(fs.generation(id, &inode)?.into());
        Ok(Self { generation, id, inode, is_same_for_all: true })
    }

    /// What a name leads the caller to.
    pub fn for_caller(
        fs: &Filesystem,
        caller: Caller,
        (id, mut inode): (InodeId, Inode),
    ) -> Result<Self, FsError> {
        if !set_id::has_two_faces(id, &inode) {
            return Self::new(fs, (id, inode));
        }
        let id = set_id::face_for(caller, id, &mut inode);
        Ok(Self { is_same_for_all: false, ..Self::new(fs, (id, inode))? })
    }
}
