//! Walks the packs and objects that are in use.

use std::collections::{BTreeMap, BTreeSet};

use super::extents::EXTENTS_AT_ONCE;
use super::read::Part;
use super::table::{Row, Table};
use super::{Filesystem, FsError, InodeId, read, schema};
use crate::archive::ObjectInfo;
use crate::heal::is_unreadable;
use crate::ids::PolicyId;
use crate::object::margin_of;

const ROWS_AT_ONCE: usize = 4096;

/// The state of all live objects.
#[derive(Debug, Default)]
pub struct Census {
    pub objects: u64,
    pub lowest_margin: Option<isize>,
    /// With less margin than their policy gives, but readable.
    pub degraded: u64,
    pub unreadable: u64,
    pub stored_bytes: BTreeMap<PolicyId, u64>,
}

impl Filesystem {
    /// Reads no archive.
    pub fn census(&self) -> Result<Census, FsError> {
        let (mut census, topology) = (Census::default(), self.objects.topology());
        let mut count = |object: &ObjectInfo, full: usize, is_live: &dyn Fn() -> Result<bool, FsError>| {
            let margin = margin_of(object.layout, &self.objects.devices.online_places(object.id));
            let lowest = census.lowest_margin.unwrap_or(isize::MAX);
            let harmed = match is_unreadable(&self.objects, object) {
                true => Some(&mut census.unreadable),
                false => (margin < full as isize).then_some(&mut census.degraded),
            };
            if let Some(harmed) = harmed {
                // One that was freed since it was listed looks harmed too, and must raise no alarm.
                if (*harmed == 0 || margin < lowest) && !is_live()? {
                    return Ok(());
                }
                *harmed += 1;
            }
            census.objects += 1;
            census.lowest_margin = Some(lowest.min(margin));
            *census.stored_bytes.entry(object.policy).or_default() += u64::from(object.length);
            Ok(())
        };
        for object in self.checkpoints() {
            let full = topology.metadata_policy().layout.tolerance().max(object.layout.tolerance());
            // One that is lost has the margin of its copy, and is degraded whatever that is.
            let copy =
                is_unreadable(&self.objects, &object).then(|| self.meta.root().copy_of(object.id)).flatten();
            let (counted, full) = copy.map_or((object, full), |copy| (copy, full + 1));
            count(&counted, full, &|| Ok(self.checkpoints().contains(&object)))?;
        }
        self.walk(schema::objects(), |pack, stored| {
            let object = &stored.object;
            self.objects.look_for(object);
            let full =
                topology.policy(object.policy).map_or(object.layout, |policy| policy.layout).tolerance();
            count(object, full, &|| {
                let row = self.meta.view(|view| schema::objects().get(view, &pack))?;
                Ok(row.is_some_and(|row| row.object.id == object.id))
            })
        })?;
        Ok(census)
    }

    /// The bytes of the catalog's objects before `cursor`, and of all.
    pub fn bytes_before(&self, cursor: u64) -> Result<(u64, u64), FsError> {
        let (mut before, mut all) = (0, 0);
        self.walk(schema::objects(), |pack, stored| {
            all += u64::from(stored.object.length);
            before = if pack < cursor { all } else { before };
            Ok(())
        })?;
        Ok((before, all))
    }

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
        self.checkpoints().iter().for_each(&mut visit);
        self.walk(schema::objects(), |pack, stored| {
            if self.objects.look_for(&stored.object)
                || self.meta.view(|view| schema::objects().get(view, &pack))?.is_some()
            {
                visit(&stored.object);
            }
            Ok(())
        })
    }

    /// The metadata's own objects, without any that another mount has just replaced and freed.
    pub fn checkpoints(&self) -> Vec<ObjectInfo> {
        let mut checkpoints = self.meta.root().objects();
        let mut lacking = checkpoints.clone();
        lacking.retain(|object| !self.objects.look_for(object));
        if let Some(mounts) = self.meta.mounts().filter(|_| !lacking.is_empty()) {
            mounts.catch_up();
            let present = self.meta.root().objects();
            checkpoints.retain(|object| present.contains(object));
        }
        checkpoints
    }

    /// The first object in the catalog from `cursor` on, and the cursor for the one after it.
    pub fn next_object(&self, cursor: u64) -> Result<Option<(ObjectInfo, u64)>, FsError> {
        let row = self.meta.view(|view| schema::objects().page(view, &cursor, 1))?.pop();
        row.inspect(|(_, stored)| _ = self.objects.look_for(&stored.object));
        Ok(row.map(|(pack, stored)| (stored.object, pack + 1)))
    }

    /// Visits a file's data in order, each part with its offset in the file.
    pub(super) fn each_part(
        &self,
        file: InodeId,
        mut visit: impl FnMut(u64, Part) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        self.publish(file)?;
        let mut next = Some(0);
        while let Some(first) = next {
            let page =
                self.view_of(file, |view, file| schema::extents(file).page(view, &first, EXTENTS_AT_ONCE))?;
            next = page.get(EXTENTS_AT_ONCE - 1).map(|(start, _)| start + 1);
            for (start, extent) in page {
                for part in
                    self.view_of(file, |view, file| read::plan(view, file, start, extent.length))?.parts
                {
                    visit(start + part.position as u64, part)?;
                }
            }
        }
        Ok(())
    }

    /// The objects that hold a file's stored data, in the file's order.
    pub fn objects_of(&self, file: InodeId) -> Result<Vec<ObjectInfo>, FsError> {
        let (mut objects, mut seen) = (Vec::new(), BTreeSet::new());
        self.each_part(file, |_, part| {
            objects.extend(
                part.pieces.map(|pieces| pieces.stored.object).filter(|object| seen.insert(object.id)),
            );
            Ok(())
        })?;
        objects.iter().for_each(|object| _ = self.objects.look_for(object));
        Ok(objects)
    }
}
