//! Where each inode has its names, so that the path of a changed file is found without a walk.
//!
//! One place is in the inode's attributes, and those of further hard links are rows. A name that is older than
//! the pool's volumes is in neither. Callers save the inode.

use super::directory::Place;
use super::{Inode, InodeId, Transaction, schema};
use crate::fs::FsError;
use crate::meta::View;

pub fn add(
    transaction: &mut Transaction,
    id: InodeId,
    inode: &mut Inode,
    place: Place,
) -> Result<(), FsError> {
    if inode.is_directory() {
        inode.parent = place.directory;
    }
    match inode.position {
        _ if !transaction.has_volumes()? => {}
        0 => (inode.parent, inode.position) = (place.directory, place.position),
        _ => schema::further_names(id).put(transaction, &(place.directory.0, place.position), &()),
    }
    Ok(())
}

pub fn remove(
    transaction: &mut Transaction,
    id: InodeId,
    inode: &mut Inode,
    place: Place,
) -> Result<(), FsError> {
    if inode.is_directory() {
        inode.position = 0;
    } else if (inode.parent, inode.position) == (place.directory, place.position) {
        (inode.parent, inode.position) = (InodeId(0), 0);
    } else if transaction.has_volumes()? {
        schema::further_names(id).delete(transaction, &(place.directory.0, place.position));
    }
    Ok(())
}

/// The places of all of an inode's names, or `None` if some are not recorded.
pub fn places(view: &dyn View, id: InodeId, inode: &Inode) -> Result<Option<Vec<Place>>, FsError> {
    let names = if inode.is_directory() { 1 } else { inode.links as usize };
    let first = Place { directory: inode.parent, position: inode.position };
    let mut places = Vec::from_iter((first.position != 0).then_some(first));
    if places.len() < names {
        let further = schema::further_names(id).all(view)?.into_iter();
        places.extend(
            further.map(|((directory, position), ())| Place { directory: InodeId(directory), position }),
        );
    }
    Ok((places.len() == names).then_some(places))
}

/// A directory's name, from its parent and its position there. Without a position, the parent is searched.
pub fn in_parent(
    view: &dyn View,
    id: InodeId,
    (parent, position): (InodeId, u64),
) -> Result<Option<Vec<u8>>, FsError> {
    let (listing, mut next) = (schema::listing(parent), Some(position));
    let limit = if position == 0 { 4096 } else { 1 };
    while let Some(first) = next {
        let page = listing.page(view, &first, limit)?;
        next = page.last().map(|(last, _)| last + 1).filter(|_| position == 0);
        if let Some((_, listed)) = page.into_iter().find(|(_, listed)| listed.inode == id) {
            return Ok(Some(listed.name.into_vec()));
        }
    }
    Ok(None)
}
