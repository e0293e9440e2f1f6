//! Walks the packs and objects that are in use.

use std::collections::BTreeSet;

use super::extents::EXTENTS_AT_ONCE;
use super::table::{Row, Table};
use super::{Filesystem, FsError, InodeId, schema, slices};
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

    /// The objects that hold a file's stored data, in the file's order.
    pub fn objects_of(&self, file: InodeId) -> Result<Vec<ObjectInfo>, FsError> {
        let (mut objects, mut seen) = (Vec::new(), BTreeSet::new());
        let mut next = Some(0);
        while let Some(first) = next {
            next = self.meta.view(|view| {
                let page = schema::extents(file).page(view, &first, EXTENTS_AT_ONCE)?;
                for (_, extent) in &page {
                    for slice in slices::resolve(view, extent.origin, extent.length)? {
                        if !seen.contains(&slice.pack) {
                            objects.extend(schema::objects().get(view, &slice.pack)?);
                            seen.insert(slice.pack);
                        }
                    }
                }
                Ok::<_, FsError>(page.get(EXTENTS_AT_ONCE - 1).map(|(start, _)| start + 1))
            })?;
        }
        Ok(objects)
    }
}
