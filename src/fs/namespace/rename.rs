//! Rename, with each of its flags, as one transaction.

use std::collections::BTreeSet;

use super::create::create;
use super::directory::{Directory, Place, find};
use super::remove::drop_link;
use super::schema::Entry;
use super::{Inode, InodeId, Kind, NewInode, Owner, Transaction, names, volume};
use crate::clock::Timestamp;
use crate::fs::FsError;
use crate::meta::View;

#[derive(Clone, Copy, Debug)]
pub enum RenameMode {
    /// With `whiteout`, a character device 0/0 of that owner takes the old name.
    Move {
        may_replace: bool,
        whiteout: Option<Owner>,
    },
    Exchange,
}

/// A directory, and a name in it.
pub type Name<'a> = (InodeId, &'a [u8]);

/// Returns the inode that lost its last name, if one did.
pub fn rename(
    transaction: &mut Transaction,
    from: Name,
    to: Name,
    mode: RenameMode,
    now: Timestamp,
) -> Result<Option<InodeId>, FsError> {
    let placed = |directory, Entry { inode, position }| (inode, Place { directory, position });
    let source = placed(from.0, find(transaction, from.0, from.1)?.ok_or(FsError::NotFound)?);
    let target = find(transaction, to.0, to.1)?.map(|entry| placed(to.0, entry));
    volume::check_rename(transaction, from.0, to.0)?;
    match (mode, target) {
        (RenameMode::Exchange, None) => Err(FsError::NotFound),
        (RenameMode::Move { may_replace: false, .. }, Some(_)) => Err(FsError::Exists),
        (_, Some(target)) if target.0 == source.0 => Ok(None),
        (RenameMode::Exchange, Some(target)) => {
            place(transaction, source, to, now)?;
            place(transaction, target, from, now)?;
            Ok(None)
        }
        (RenameMode::Move { whiteout, .. }, target) => {
            let is_directory = place(transaction, source, to, now)? == Kind::Directory;
            let orphan = match target {
                Some(target) => drop_link(transaction, target, is_directory, now)?.then_some(target.0),
                None => None,
            };
            Directory::load(transaction, from.0)?.set_entry(transaction, from.1, None, now)?;
            if let Some(owner) = whiteout {
                transaction.enforce_quotas();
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
    transaction: &mut Transaction,
    (id, old_place): (InodeId, Place),
    (parent, name): Name,
    now: Timestamp,
) -> Result<Kind, FsError> {
    let mut inode = Inode::load(transaction, id)?;
    inode.flags.check_change()?;
    if inode.is_directory() && inode.parent != parent {
        refuse_cycle(transaction, id, parent)?;
    }
    let new_place =
        Directory::load(transaction, parent)?.set_entry(transaction, name, Some((id, inode.kind)), now)?;
    names::remove(transaction, id, &mut inode, old_place)?;
    names::add(transaction, id, &mut inode, new_place)?;
    inode.changed = now;
    inode.save(transaction, id);
    if inode.volume == id.0 {
        volume::note_placed(transaction, id.0, |_| ())?;
    }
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
