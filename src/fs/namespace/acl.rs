//! POSIX ACLs, which the kernel enforces. This module keeps an access ACL in step with the mode, and passes default
//! ACLs on to new inodes.

use super::directory::Directory;
use super::{Inode, InodeId, Transaction, xattr};
use crate::fs::FsError;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2_u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

/// An ACL in the kernel's xattr form: a header, then a tag, permissions and an id for each entry.
pub struct Acl {
    pub bytes: Vec<u8>,
    /// Where the permissions that mirror the mode's owner, group and other bits are.
    mode_fields: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self, FsError> {
        let entries = bytes
            .strip_prefix(&HEADER)
            .filter(|rest| rest.len() % ENTRY_BYTES == 0)
            .ok_or(FsError::Invalid)?;
        let field = |tag: u8| {
            let entry = entries.chunks(ENTRY_BYTES).position(|entry| entry[..2] == [tag, 0]);
            entry.map(|entry| HEADER.len() + entry * ENTRY_BYTES + 2).ok_or(FsError::Invalid)
        };
        let mode_fields = [field(OWNER)?, field(MASK).or_else(|_| field(OWNING_GROUP))?, field(OTHERS)?];
        Ok(Self { bytes: bytes.to_vec(), mode_fields })
    }

    /// Whether the ACL says no more than the mode does.
    pub fn is_trivial(&self) -> bool {
        self.bytes.len() == HEADER.len() + 3 * ENTRY_BYTES
    }

    pub fn permissions(&self) -> u16 {
        self.mode_fields.iter().fold(0, |bits, &field| bits << 3 | u16::from(self.bytes[field] & 7))
    }

    fn set_permissions(&mut self, permissions: u16) {
        for (field, shift) in self.mode_fields.into_iter().zip([6, 3, 0]) {
            self.bytes[field] = (permissions >> shift & 7) as u8;
        }
    }
}

/// Applies a directory's default ACL to a new inode. Returns whether there was one.
pub fn inherit(
    transaction: &mut Transaction,
    directory: &Directory,
    id: InodeId,
    inode: &mut Inode,
) -> Result<bool, FsError> {
    let Some(default) = xattr::load(transaction, directory.id, &directory.inode, DEFAULT)? else {
        return Ok(false);
    };
    let mut acl = Acl::parse(&default)?;
    if inode.is_directory() {
        xattr::store(transaction, id, inode, DEFAULT, Some(&default))?;
    }
    inode.permissions &= acl.permissions() | !0o777;
    if !acl.is_trivial() {
        acl.set_permissions(inode.permissions);
        xattr::store(transaction, id, inode, ACCESS, Some(&acl.bytes))?;
    }
    Ok(true)
}

/// Carries a change of mode into the access ACL.
pub fn follow_mode(transaction: &mut Transaction, id: InodeId, inode: &mut Inode) -> Result<(), FsError> {
    let Some(bytes) = xattr::load(transaction, id, inode, ACCESS)? else { return Ok(()) };
    let mut acl = Acl::parse(&bytes)?;
    acl.set_permissions(inode.permissions);
    xattr::store(transaction, id, inode, ACCESS, Some(&acl.bytes))
}
