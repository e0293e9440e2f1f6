//! Rename, with each of its flags, as one transaction.

use std::collections::BTreeSet;

use super::admission::Need;
use super::create::create;
use super::directory::{Directory, find};
use super::remove::drop_link;
use super::{Filesystem, FsError, Inode, InodeId, Kind, NewInode, Owner};
use crate::clock::Timestamp;
use crate::meta::{Transaction, View};

#[derive(Clone, Copy, Debug)]
pub enum RenameMode {
    /// With `whiteout`, a character device 0/0 of that owner takes the old name.
    Move {
        may_replace: bool,
        whiteout: Option<Owner>,
    },
    Exchange,
}

type Name<'a> = (InodeId, &'a [u8]);

impl Filesystem {
    pub fn rename(&self, from: Name, to: Name, mode: RenameMode) -> Result<(), FsError> {
        let makes_inode = matches!(mode, RenameMode::Move { whiteout: Some(_), .. });
        if from.0.is_read_only() {
            // So that mv copies, and then says that it cannot remove the source.
            return Err(if to.0.is_read_only() { FsError::InSnapshot } else { FsError::Apart });
        }
        self.admit(to.0, if makes_inode { Need::Space(0) } else { Need::NoSpace })?;
        // So that a file that is replaced is old or new after a crash, and never empty.
        if self.has_drafts()
            && let Some(entry) = self.meta.view(|view| find(view, from.0, from.1))?
        {
            self.publish(entry.inode)?;
        }
        let _no_release = self.delay_releases();
        let orphan = self.change(|transaction| rename(transaction, from, to, mode, self.now()))?;
        self.note_orphan(orphan);
        Ok(())
    }
}

/// Returns the inode that lost its last name, if one did.
fn rename(
    transaction: &mut dyn Transaction,
    from: Name,
    to: Name,
    mode: RenameMode,
    now: Timestamp,
) -> Result<Option<InodeId>, FsError> {
    let source = find(transaction, from.0, from.1)?.ok_or(FsError::NotFound)?.inode;
    let target = find(transaction, to.0, to.1)?.map(|entry| entry.inode);
    match (mode, target) {
        (RenameMode::Exchange, None) => Err(FsError::NotFound),
        (RenameMode::Move { may_replace: false, .. }, Some(_)) => Err(FsError::Exists),
        (_, Some(target)) if target == source => Ok(None),
        (RenameMode::Exchange, Some(target)) => {
            place(transaction, source, to, now)?;
            place(transaction, target, from, now)?;
            Ok(None)
        }
        (RenameMode::Move { whiteout, .. }, target) => {
            let is_directory = place(transaction, source, to, now)? == Kind::Directory;
            let orphan = match target {
                Some(target) => drop_link(transaction, target, is_directory, now)?.then_some(target),
                None => None,
            };
            Directory::set_entry(transaction, from.0, from.1, None, now)?;
            if let Some(owner) = whiteout {
                create(
                    transaction,
                    from.0,
                    Some(from.1),
                    &NewInode::new(Kind::CharacterDevice, 0, owner),
                    now,
                )?;
            }
            Ok(orphan)
        }
    }
}

/// Points a name at an inode that is moving there.
fn place(
    transaction: &mut dyn Transaction,
    id: InodeId,
    (parent, name): Name,
    now: Timestamp,
) -> Result<Kind, FsError> {
    let mut inode = Inode::load(transaction, id)?;
    if inode.is_directory() && inode.parent != parent {
        refuse_cycle(transaction, id, parent)?;
        inode.parent = parent;
    }
    inode.changed = now;
    inode.save(transaction, id);
    Directory::set_entry(transaction, parent, name, Some((id, inode.kind)), now)?;
    Ok(inode.kind)
}

fn refuse_cycle(view: &dyn View, moved: InodeId, mut ancestor: InodeId) -> Result<(), FsError> {
    let mut on_the_way = BTreeSet::from([moved]);
    while ancestor != InodeId::ROOT {
        if !on_the_way.insert(ancestor) {
            return Err(FsError::Invalid);
        }
        ancestor = Directory::load(view, ancestor)?.inode.parent;
    }
    Ok(())
}
