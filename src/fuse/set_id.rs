//! Keeps the programs in `.snapshots` from giving anyone privileges: their flaws may have been mended since.
//!
//! Root must see the set-ID bits, or `cp -a` would not restore them. The kernel has one mode for an inode, so
//! everyone else is given a second inode without them, and the kernel may not remember either by its name.

use super::caller::Caller;
use crate::fs::{Inode, InodeId, Kind};

/// The kernel's flag on an open for `execve`.
const FMODE_EXEC: i32 = 0x20;
const CAPABILITIES: &[u8] = b"security.capability";

/// Whether what a name leads to depends on who asks.
pub fn has_two_faces(id: InodeId, inode: &Inode) -> bool {
    id.is_read_only() && inode.kind == Kind::File && inode.has_privileges()
}

/// The inode that the caller is given for one that has two faces.
pub fn face_for(caller: Caller, id: InodeId, inode: &mut Inode) -> InodeId {
    if caller.is_root() {
        return id;
    }
    inode.drop_privileges();
    id.alias()
}

/// Whether an open must be refused if the inode has two faces: the caller came by root's.
pub fn is_suspect(caller: Caller, id: InodeId, flags: i32) -> bool {
    flags & FMODE_EXEC != 0 && id.is_read_only() && !caller.is_root()
}

pub fn hides_xattr(caller: Caller, id: InodeId, name: &[u8]) -> bool {
    name == CAPABILITIES && id.is_read_only() && !caller.is_root()
}
