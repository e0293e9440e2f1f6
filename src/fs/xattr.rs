//! Extended attributes.

use super::acl::{self, Acl};
use super::admission::Need;
use super::inode::SET_GROUP_ID;
use super::{Filesystem, FsError, Inode, InodeId, MAX_NAME_BYTES, schema};
use crate::meta::{Transaction, View};

/// The kernel's limit, both for a value and for the list of names.
const MAX_BYTES: usize = 64 << 10;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, PartialEq)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

fn check_name(name: &[u8]) -> Result<(), FsError> {
    if name.len() > MAX_NAME_BYTES {
        return Err(FsError::AttributeTooLarge);
    }
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        Some([]) => Err(FsError::Invalid),
        None if name != acl::ACCESS && name != acl::DEFAULT => Err(FsError::Unsupported),
        _ => Ok(()),
    }
}

pub(super) fn load(
    view: &dyn View,
    id: InodeId,
    inode: &Inode,
    name: &[u8],
) -> Result<Option<Vec<u8>>, FsError> {
    if inode.xattr_name_bytes == 0 {
        return Ok(None);
    }
    Ok(schema::xattrs(id).get(view, name)?.map(|value| value.into_vec()))
}

/// Sets or, with `None`, removes an attribute. The caller saves the inode.
pub(super) fn store(
    transaction: &mut dyn Transaction,
    id: InodeId,
    inode: &mut Inode,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<(), FsError> {
    let listed_bytes = name.len() as u32 + 1;
    if load(transaction, id, inode, name)?.is_some() {
        inode.xattr_name_bytes = inode.xattr_name_bytes.saturating_sub(listed_bytes);
        schema::xattrs(id).delete(transaction, name);
    }
    if let Some(value) = value {
        inode.xattr_name_bytes += listed_bytes;
        if inode.xattr_name_bytes as usize > MAX_BYTES {
            return Err(FsError::TooManyAttributes);
        }
        schema::xattrs(id).put(transaction, name, &value.to_vec().into());
    }
    Ok(())
}

impl Filesystem {
    pub fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Vec<u8>, FsError> {
        check_name(name)?;
        // New files get no SELinux label. Saying so spares `ls -l` a request for each file.
        let absent = if name == b"security.selinux" { FsError::Unsupported } else { FsError::NoAttribute };
        Ok(self.view_of(id, |view, id| schema::xattrs(id).get(view, name))?.ok_or(absent)?.into_vec())
    }

    pub fn xattr_names(&self, id: InodeId) -> Result<Vec<Vec<u8>>, FsError> {
        // In pages, since the values come along and may be large.
        let mut names: Vec<Vec<u8>> = Vec::new();
        loop {
            let first = names.last().map_or(Vec::new(), |last| [&last[..], &[0]].concat());
            let page = self.view_of(id, |view, id| schema::xattrs(id).page(view, &first, 64))?;
            let is_last = page.len() < 64;
            names.extend(page.into_iter().map(|(name, _)| name));
            if is_last {
                return Ok(names);
            }
        }
    }

    /// `is_member` says whether the caller is privileged or in a group: a new ACL from anyone else
    /// clears set-group-ID.
    pub fn set_xattr(
        &self,
        id: InodeId,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        is_member: impl Fn(u32) -> bool,
    ) -> Result<(), FsError> {
        check_name(name)?;
        if value.len() > MAX_BYTES {
            return Err(FsError::AttributeTooLarge);
        }
        self.admit(id, Need::Space(value.len()))?;
        self.change_inode(id, |transaction, inode| {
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
        })
        .map(drop)
    }

    pub fn remove_xattr(&self, id: InodeId, name: &[u8]) -> Result<(), FsError> {
        check_name(name)?;
        self.admit(id, self.need_to_delete(|_| Ok(id))?)?;
        self.change_inode(id, |transaction, inode| {
            // Removing an ACL that is not there succeeds, as it does on ext4.
            if load(transaction, id, inode, name)?.is_none() && name != acl::ACCESS && name != acl::DEFAULT {
                return Err(FsError::NoAttribute);
            }
            store(transaction, id, inode, name, None)
        })
        .map(drop)
    }
}
