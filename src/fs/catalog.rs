//! Walks the packs and objects that are in use.

use std::collections::BTreeSet;
use std::ops::Range;

use super::extents::EXTENTS_AT_ONCE;
use super::table::{Row, Table};
use super::{Filesystem, FsError, InodeId, read, schema};
use crate::archive::ObjectInfo;

const ROWS_AT_ONCE: usize = 4096;

impl Filesystem {
    /// Visits a table in pages, holding no lock between them. It sees every row that stays.
    pub(super) fn walk<V: Row>(
        &self,
        table: Table<u64, V>,
        mut visit: impl FnMut(u64, V) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let mut next = Some(0);
        while let Some(first) = next {
            let page = self.meta.view(|view| table.page(view, &first, ROWS_AT_ONCE))?;
            next = page.get(ROWS_AT_ONCE - 1).and_then(|(last, _)| last.checked_add(1));
            page.into_iter().try_for_each(|(key, value)| visit(key, value))?;
        }
        Ok(())
    }

    /// Visits every live object, the metadata's own first.
    pub fn each_object(&self, mut visit: impl FnMut(&ObjectInfo)) -> Result<(), FsError> {
        self.meta.objects().iter().for_each(&mut visit);
        self.walk(schema::objects(), |_, object| {
            visit(&object);
            Ok(())
        })
    }

    /// The first object in the catalog from `cursor` on, and the cursor for the one after it.
    pub fn next_object(&self, cursor: u64) -> Result<Option<(ObjectInfo, u64)>, FsError> {
        let row = self.meta.view(|view| schema::objects().page(view, &cursor, 1))?.pop();
        Ok(row.map(|(pack, object)| (object, pack + 1)))
    }

    /// Visits a file's stored data in order: its offset in the file, its object, and its range there.
    pub fn each_stored_range(
        &self,
        file: InodeId,
        mut visit: impl FnMut(u64, &ObjectInfo, Range<usize>),
    ) -> Result<(), FsError> {
        let mut next = Some(0);
        while let Some(first) = next {
            let page = self.meta.view(|view| schema::extents(file).page(view, &first, EXTENTS_AT_ONCE))?;
            next = page.get(EXTENTS_AT_ONCE - 1).map(|(start, _)| start + 1);
            for (start, extent) in page {
                for piece in self.meta.view(|view| read::plan(view, file, start, extent.length))?.pieces {
                    piece.object.inspect(|object| visit(start + piece.position as u64, object, piece.range));
                }
            }
        }
        Ok(())
    }

    /// The objects that hold a file's stored data, in the file's order.
    pub fn objects_of(&self, file: InodeId) -> Result<Vec<ObjectInfo>, FsError> {
        let (mut objects, mut seen) = (Vec::new(), BTreeSet::new());
        self.each_stored_range(file, |_, object, _| {
            objects.extend(seen.insert(object.id).then_some(*object))
        })?;
        Ok(objects)
    }
}
