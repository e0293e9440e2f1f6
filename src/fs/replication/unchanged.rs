//! Tells whether a copy is still as a stream's base left it.
//!
//! A stream goes by paths, so a file that a rollback has brought back under another number is no change. Nor is a
//! volume that has been put in the copy, moved or deleted: to a stream it is at most an empty directory.

use super::StreamError;
use crate::fs::FsError;
use crate::fs::history::{
    Changes, Difference, Seen, Tree, differences, differing_ranges, parts_of, protected,
};
use crate::fs::namespace::snapshot::SnapshotId;
use crate::fs::namespace::{Inode, InodeId, Namespace, extents, schema};

/// Fails unless a whole stream may be received into this directory.
pub fn check_fillable(top: &Inode) -> Result<(), StreamError> {
    if top.size == 0 { Ok(protected::check_filling(top)?) } else { Err(StreamError::NotEmpty) }
}

/// Without a base, the copy must be empty.
pub fn check_unchanged(
    namespace: &Namespace,
    base: Option<SnapshotId>,
    now: &Tree,
) -> Result<(), StreamError> {
    let Some(base) = base else {
        return check_fillable(&namespace.view(|view| now.seen_in(view)?.inode(now.top))?);
    };
    let then = namespace.view(|view| Tree::of_snapshot(view, base))?;
    let changes = Changes::between(namespace, &then, now)?;
    for difference in differences(namespace, &changes)? {
        let is_harmless = changes.view(|old, new| match &difference {
            Difference::Renamed { from, to } => {
                Ok(is_of_a_volume(old, new, from)? && is_of_a_volume(old, new, to)?)
            }
            Difference::Modified(path) => Ok(is_of_a_volume(old, new, path)? || is_alike(old, new, path)?),
            other => is_of_a_volume(old, new, other.path()),
        })?;
        if !is_harmless {
            let base = then.snapshot.as_ref().map(|(_, snapshot)| snapshot.name.clone()).unwrap_or_default();
            return Err(StreamError::Changed {
                base,
                path: String::from_utf8_lossy(difference.path()).into(),
            });
        }
    }
    Ok(())
}

fn at(seen: Seen, path: &[u8]) -> Result<Option<(InodeId, Inode)>, FsError> {
    seen.find(&parts_of(path).unwrap_or_default())?.map(|id| Ok((id, seen.inode(id)?))).transpose()
}

/// Whether one state has another volume at the path, and neither has more there than an empty directory.
fn is_of_a_volume(old: Seen, new: Seen, path: &[u8]) -> Result<bool, FsError> {
    let (mut has_a_volume, mut has_more) = (false, false);
    for seen in [old, new] {
        let Some((id, inode)) = at(seen, path)? else { continue };
        has_a_volume |= seen.real(id)?.is_none();
        has_more |= !inode.is_directory() || inode.size > 0;
    }
    Ok(has_a_volume && !has_more)
}

/// Whether two different inodes at the path are the same in all that a stream carries.
fn is_alike(old: Seen, new: Seen, path: &[u8]) -> Result<bool, FsError> {
    let (Some(before), Some(after)) = (at(old, path)?, at(new, path)?) else { return Ok(false) };
    let looks = |seen: Seen, (id, inode): &(InodeId, Inode)| {
        let of_a_file =
            (!inode.is_directory()).then_some((inode.size, inode.links, inode.modified, inode.device_number));
        let target = schema::symlink_target(*id).get(&seen, &())?;
        Ok::<_, FsError>((
            inode.kind,
            inode.permissions,
            inode.owner,
            inode.flags,
            of_a_file,
            target,
            seen.xattrs(*id, inode)?,
        ))
    };
    let data = |seen: Seen, (id, inode): &(InodeId, Inode)| extents::within(&seen, *id, &(0..inode.size));
    Ok(before.0 != after.0
        && looks(old, &before)? == looks(new, &after)?
        && differing_ranges(&data(old, &before)?, &data(new, &after)?).is_empty())
}
