//! The few checks of a caller's rights that the kernel leaves to the daemon.
//!
//! A request carries only a user and a group. The rest is read from /proc, which lacks a caller outside this
//! process's pid namespace. What cannot be told is never taken to be allowed.

use fuser::Request;
use rustix::thread::CapabilitySet;

use crate::fs::{Filesystem, FsError, Inode, InodeId};

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

fn status_field(request: &Request, name: &str) -> Option<String> {
    let status = std::fs::read(format!("/proc/{}/status", request.pid())).ok()?;
    String::from_utf8_lossy(&status).lines().find_map(|line| Some(line.strip_prefix(name)?.trim().into()))
}

fn is_member(request: &Request, group: u32) -> Option<bool> {
    if request.gid() == Some(group) {
        return Some(true);
    }
    Some(status_field(request, "Groups:")?.split_whitespace().any(|listed| listed.parse() == Ok(group)))
}

pub fn is_root_or_member(request: &Request, group: u32) -> bool {
    request.uid() == Some(0) || is_member(request, group) == Some(true)
}

/// Whether the caller may open what the mode forbids.
fn overrides_mode(request: &Request) -> Option<bool> {
    let bits = u64::from_str_radix(&status_field(request, "CapEff:")?, 16).ok()?;
    let held = CapabilitySet::from_bits_retain(bits);
    if !held.intersects(CapabilitySet::DAC_OVERRIDE | CapabilitySet::DAC_READ_SEARCH) {
        return Some(false);
    }
    // In another user namespace a capability holds only for some files.
    let namespace = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/user")).ok();
    let is_here = namespace(&request.pid().to_string())? == namespace("self")?;
    (is_here && held.contains(CapabilitySet::DAC_OVERRIDE)).then_some(true)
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
    request: &Request,
    directory: InodeId,
    (id, file): (InodeId, &Inode),
    flags: i32,
) -> Result<Option<bool>, FsError> {
    let is_owner = request.uid() == Some(file.owner.user);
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
        false => is_member(request, file.owner.group).map(|is_member| if is_member { group } else { others }),
    };
    Ok(match by_mode {
        Some(true) => Some(true),
        Some(false) => overrides_mode(request),
        None => overrides_mode(request).filter(|overrides| *overrides),
    })
}
