//! Extended attributes.

use super::acl::{self, Acl};
use super::inode::SET_GROUP_ID;
use super::{Inode, InodeId, MAX_NAME_BYTES, Transaction, schema};
use crate::fs::FsError;
use crate::meta::View;

/// The kernel's limit, both for a value and for the list of names.
pub const MAX_BYTES: usize = 64 << 10;
pub const CAPABILITIES: &[u8] = b"security.capability";
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, PartialEq)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

pub fn check_name(name: &[u8]) -> Result<(), FsError> {
    if name.len() > MAX_NAME_BYTES {
        return Err(FsError::AttributeTooLarge);
    }
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        Some([]) => Err(FsError::Invalid),
        None if name != acl::ACCESS && name != acl::DEFAULT => Err(FsError::Unsupported),
        _ => Ok(()),
    }
}

pub fn load(view: &dyn View, id: InodeId, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>, FsError> {
    if inode.xattr_name_bytes == 0 {
        return Ok(None);
    }
    Ok(schema::xattrs(id).get(view, name)?.map(|value| value.into_vec()))
}

/// Sets or, with `None`, removes an attribute. The caller saves the inode.
pub fn store(
    transaction: &mut Transaction,
    id: InodeId,
    inode: &mut Inode,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<(), FsError> {
    let listed_bytes = name.len() as u32 + 1;
    if let Some(old) = load(transaction, id, inode, name)? {
        inode.xattr_value_bytes = inode.xattr_value_bytes.saturating_sub(old.len() as u64);
        inode.xattr_name_bytes = inode.xattr_name_bytes.saturating_sub(listed_bytes);
        schema::xattrs(id).delete(transaction, name);
    }
    if let Some(value) = value {
        inode.xattr_name_bytes += listed_bytes;
        if inode.xattr_name_bytes as usize > MAX_BYTES {
            return Err(FsError::TooManyAttributes);
        }
        if transaction.has_volumes()? {
            inode.xattr_value_bytes += value.len() as u64;
        }
        schema::xattrs(id).put(transaction, name, &value.to_vec().into());
    }
    Ok(())
}

/// Sets an attribute for a user. An access ACL changes the mode too, and clears set-group-ID unless
/// `is_member` says that the user is privileged or in the inode's group. The caller saves the inode.
pub fn set(
    transaction: &mut Transaction,
    (id, inode): (InodeId, &mut Inode),
    (name, value): (&[u8], &[u8]),
    mode: XattrMode,
    is_member: impl Fn(u32) -> bool,
) -> Result<(), FsError> {
    match (mode, load(transaction, id, inode, name)?) {
        (XattrMode::Create, Some(_)) => return Err(FsError::Exists),
        (XattrMode::Replace, None) => return Err(FsError::NoAttribute),
        _ => {}
    }
    let mut is_needed = true;
    if name == acl::ACCESS {
        let acl = Acl::parse(value)?;
        inode.permissions = inode.permissions & !0o777 | acl.permissions();
        if inode.permissions & SET_GROUP_ID != 0 && !is_member(inode.owner.group) {
            inode.permissions &= !SET_GROUP_ID;
        }
        is_needed = !acl.is_trivial();
    } else if name == acl::DEFAULT {
        Acl::parse(value)?;
    }
    store(transaction, id, inode, name, is_needed.then_some(value))
}

/// Removes an attribute for a user. The caller saves the inode.
pub fn remove(
    transaction: &mut Transaction,
    id: InodeId,
    inode: &mut Inode,
    name: &[u8],
) -> Result<(), FsError> {
    // Removing an ACL that is not there succeeds, as it does on ext4.
    if load(transaction, id, inode, name)?.is_none() && name != acl::ACCESS && name != acl::DEFAULT {
        return Err(FsError::NoAttribute);
    }
    store(transaction, id, inode, name, None)
}
