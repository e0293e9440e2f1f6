//! Finds the immutable and append-only inodes that are in the way of a command on a whole tree.
//!
//! The pool lists those inodes, so a tree that has none costs nothing.

use super::{Path, Paths, Tree, is_at_or_below, parts_of};
use crate::fs::namespace::{Inode, InodeId, Namespace, VolumeId, schema};
use crate::fs::{FsError, VolumeError};

fn in_the_way(path: &[u8]) -> FsError {
    VolumeError::Protected(String::from_utf8_lossy(if path.is_empty() { b"." } else { path }).into()).into()
}

/// The protected inodes of some volumes that have a name.
fn protected_in(
    namespace: &Namespace,
    is_wanted: impl Fn(VolumeId) -> bool,
    mut visit: impl FnMut(InodeId, &Inode) -> Result<(), FsError>,
) -> Result<(), FsError> {
    namespace.walk(schema::protected(), |id, ()| {
        let inode = namespace.view(|view| schema::inode(InodeId(id)).get(view, &()))?;
        inode
            .filter(|inode| inode.links > 0 && is_wanted(inode.volume))
            .map_or(Ok(()), |inode| visit(InodeId(id), &inode))
    })
}

/// Fails if the directory that a clone or a stream is to fill is protected.
pub fn check_filling(top: &Inode) -> Result<(), FsError> {
    top.flags.check_change().map_err(|_| in_the_way(b""))
}

/// Fails if any inode of these volumes is protected, and names it from the top of its own volume.
pub fn check_deletion(namespace: &Namespace, volumes: &[VolumeId]) -> Result<(), FsError> {
    protected_in(
        namespace,
        |volume| volumes.contains(&volume),
        |id, inode| {
            let tree = namespace.view(|view| Tree::live(view, inode.volume))?;
            Err(in_the_way(&Paths::new(namespace, &tree, [id]).of(id)?.pop().unwrap_or_default()))
        },
    )
}

/// Fails if making `asked` as `source` has them would change a protected inode, or take a name from one.
pub fn check_rollback(namespace: &Namespace, source: &Tree, asked: &[Path]) -> Result<(), FsError> {
    let (now, mut found) = (namespace.view(|view| Tree::live(view, source.top.0))?, Vec::new());
    protected_in(
        namespace,
        |volume| now.covered.contains(&volume),
        |id, inode| {
            found.push((id, inode.changed));
            Ok(())
        },
    )?;
    let mut paths = Paths::new(namespace, &now, found.iter().map(|(id, _)| *id));
    for (id, changed) in found {
        for path in paths.of(id)? {
            let is_changed = namespace.view(|view| {
                let (then, now) = (source.seen_in(view)?, now.seen_in(view)?);
                let names = parts_of(&path).unwrap_or_default();
                if asked.iter().any(|asked| is_at_or_below(&path, asked)) {
                    let was =
                        then.find(&names)?.filter(|was| *was == id).map(|_| then.inode(id)).transpose()?;
                    return Ok(was.is_none_or(|was| was.changed != changed));
                }
                // A directory above is changed if the next name on the way is.
                for below in asked.iter().filter(|asked| is_at_or_below(asked, &path)) {
                    let next = parts_of(below).unwrap_or_default().into_iter().take(names.len() + 1);
                    let next = Vec::from_iter(next);
                    if then.find(&next)? != now.find(&next)? {
                        return Ok(true);
                    }
                }
                Ok::<_, FsError>(false)
            })?;
            if is_changed {
                return Err(in_the_way(&path));
            }
        }
    }
    Ok(())
}
