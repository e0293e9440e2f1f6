//! The few checks of a caller's rights that the kernel leaves to the daemon.
//!
//! What cannot be told of a caller is never taken to be allowed.

use rustix::thread::CapabilitySet;

use super::caller::Caller;
use crate::fs::{Filesystem, FsError, Inode, InodeId, SET_GROUP_ID, SetIdLoss};

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

/// Whether a change by the caller leaves the set-ID bits alone.
pub fn may_keep_set_id(caller: Caller) -> bool {
    caller.has(CapabilitySet::FSETID).unwrap_or(caller.0.uid() == Some(0))
}

pub fn may_keep_set_group_id(caller: Caller, group: u32) -> bool {
    caller.is_member(group) == Some(true) || may_keep_set_id(caller)
}

/// What a file loses by a change that costs it its privileges. As on ext4, someone outside its group takes
/// set-group-ID away even where that grants nothing.
pub fn set_id_loss(caller: Caller, inode: &Inode) -> SetIdLoss {
    let loses_both =
        inode.permissions & SET_GROUP_ID != 0 && !may_keep_set_group_id(caller, inode.owner.group);
    if loses_both { SetIdLoss::Both } else { SetIdLoss::Privileges }
}

/// Fails if the inode's flags forbid opening it so.
pub fn check_flags(inode: &Inode, flags: i32) -> Result<(), FsError> {
    match (flags & libc::O_ACCMODE, flags & libc::O_APPEND) {
        (libc::O_RDONLY, _) => Ok(()),
        (_, 0) => inode.flags.check_change(),
        _ => inode.flags.check_addition(),
    }
}

/// Whether the caller may open what the mode forbids.
fn overrides_mode(caller: Caller) -> Option<bool> {
    match caller.has(CapabilitySet::DAC_OVERRIDE)? {
        true => Some(true),
        // That capability allows only reading, which is for the kernel to sort out.
        false => caller.has(CapabilitySet::DAC_READ_SEARCH).filter(|has| !has),
    }
}

/// Whether the setting fs.protected_regular keeps all but a file's owner from opening it with `O_CREAT`.
fn is_protected(directory: &Inode, file: &Inode) -> bool {
    if u32::from(directory.permissions) & libc::S_ISVTX == 0 || directory.owner.user == file.owner.user {
        return false;
    }
    let writers = match std::fs::read_to_string("/proc/sys/fs/protected_regular").as_deref().map(str::trim) {
        Ok("0") => 0,
        Ok("1") => 0o002,
        _ => 0o022,
    };
    directory.permissions & writers != 0
}

/// Whether `create` may open a file that exists, or `None` if that cannot be told. The kernel takes such a file
/// to be new, and checks nothing.
pub fn may_open(
    fs: &Filesystem,
    caller: Caller,
    directory: InodeId,
    (id, file): (InodeId, &Inode),
    flags: i32,
) -> Result<Option<bool>, FsError> {
    let is_owner = caller.user() == Some(file.owner.user);
    if !is_owner && is_protected(&fs.inode(directory)?, file) {
        return Ok(Some(false));
    }
    let wanted = match flags & (libc::O_ACCMODE | libc::O_TRUNC) {
        libc::O_RDONLY => 0o4,
        _ if flags & libc::O_ACCMODE == libc::O_WRONLY => 0o2,
        _ => 0o6,
    };
    let [owner, group, others] = [6, 3, 0].map(|shift| file.permissions >> shift & wanted == wanted);
    let by_mode = match is_owner {
        true => Some(owner),
        // An ACL gives no one more than the group's bits, which are its mask, or those of the others.
        false if !group && !others => Some(false),
        false if !matches!(fs.xattr(id, ACCESS_ACL), Err(FsError::NoAttribute)) => None,
        false if group && others => Some(true),
        false => caller.is_member(file.owner.group).map(|is_member| if is_member { group } else { others }),
    };
    Ok(match by_mode {
        Some(true) => Some(true),
        Some(false) => overrides_mode(caller),
        None => overrides_mode(caller).filter(|overrides| *overrides),
    })
}
