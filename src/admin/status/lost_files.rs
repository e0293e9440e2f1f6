//! Names the files, and their byte ranges, that are beyond repair.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::admin::AdminError;
use crate::archive::Layout;
use crate::fs::data::{Catalog, LossFinder, Reader};
use crate::fs::namespace::{Namespace, TreeWalk, schema};
use crate::fs::{FsError, InodeId, Kind};
use crate::heal::{Damage, is_unreadable};
use crate::maintenance::{Interrupt, OnProgress, Progress};
use crate::object::{ObjectStore, Place, Sources, margin_of};
use crate::pool::Pool;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct LostFile {
    /// From the pool's root. A byte that is not UTF-8 is written as `\xNN`.
    pub path: String,
    /// Each range is a first byte, and the one after the last.
    pub ranges: Vec<[u64; 2]>,
}

/// Every file that cannot be read whole. It shows as a line for each, with all its lost ranges.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Losses(pub Vec<LostFile>);

/// A name or a path from a pool. A byte that is not UTF-8 is written as `\xNN`.
pub fn readable(name: &[u8]) -> String {
    name.utf8_chunks().map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}

impl Losses {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl fmt::Display for Losses {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        // A terminal would act on a control character.
        let escaped = |letter: char| {
            if letter.is_control() { letter.escape_default().to_string() } else { letter.into() }
        };
        self.0.iter().try_for_each(|LostFile { path, ranges }| {
            let ranges: Vec<_> =
                ranges.iter().map(|[start, end]| format!("{start}-{}", end.saturating_sub(1))).collect();
            writeln!(f, "  {}: bytes {}", path.chars().map(escaped).collect::<String>(), ranges.join(", "))
        })
    }
}

pub struct LossReporter<'a> {
    objects: &'a Arc<ObjectStore>,
    namespace: &'a Namespace,
    catalog: &'a Catalog,
    reader: &'a Arc<Reader>,
}

impl<'a> LossReporter<'a> {
    pub fn of(pool: &'a Pool) -> Self {
        Self {
            objects: &pool.parts().objects,
            namespace: &pool.parts().namespace,
            catalog: &pool.parts().catalog,
            reader: &pool.parts().reader,
        }
    }

    /// All that is lost unless devices that are away come back. Damage shows only when it is read,
    /// so this first reads every object that lacks an archive. It writes to no device.
    pub fn find_losses(&self, watch: &mut OnProgress) -> Result<Losses, AdminError> {
        let (store, mut degraded) = (self.objects, Vec::new());
        self.catalog.each_object(|object| {
            let margin = margin_of(object.layout, &store.devices.online_places(object.id));
            degraded.extend((margin < object.layout.tolerance() as isize).then_some(*object));
        })?;
        let total = degraded.iter().map(|object| u64::from(object.length)).sum();
        let mut progress = Progress { stage: "verifying".into(), done: 0, total };
        for object in &degraded {
            if store.lacks_archives(object) {
                // The object's remaining archives may be damaged too.
                Damage::read(store, object);
            } else {
                // A read that fails marks the object as unreadable, so its error is not needed here.
                let _ = store.segments(object, Sources::Trusted).find(Result::is_err);
            }
            progress.done += u64::from(object.length);
            if !watch(&progress) {
                return Err(Interrupt::Stopped.into());
            }
        }
        let is_damaged = degraded.iter().any(|object| is_unreadable(store, object));
        let losses = if is_damaged { self.lost_files(usize::MAX)? } else { Vec::new() };
        Ok(Losses(losses))
    }

    /// Reads each object that may have lost bytes and has not been surveyed: one whose read has failed, or
    /// whose archives may have holes. Returns whether there were any.
    pub(super) fn survey_suspects(&self) -> Result<bool, FsError> {
        let (store, mut has_surveyed) = (self.objects, false);
        let may_have_holes = |layout: Layout, places: Vec<Place>| {
            let places = store.devices.online_among(places);
            places.iter().any(|place| !place.name.is_durable())
                && margin_of(layout, &places) < layout.tolerance() as isize
        };
        let (inventory, mut suspects) = (&store.devices.inventory, self.catalog.listed_checkpoints());
        let mut cohorts = self.catalog.cohorts_so_far();
        cohorts.retain(|cohort| {
            cohort.only_row.is_some() || may_have_holes(cohort.class.layout, cohort.places())
        });
        for pack in inventory.rows_of(&Vec::from_iter(&cohorts)).concat() {
            suspects.extend(self.catalog.object_of(pack)?);
        }
        for object in &suspects {
            let is_suspect = inventory.is_unreadable(object.id)
                || may_have_holes(object.layout, inventory.places(object.id));
            if is_suspect && Damage::known(store, object).is_none() {
                Damage::read(store, object);
                has_surveyed = true;
            }
        }
        Ok(has_surveyed)
    }

    /// The first `limit` files that are known to have lost bytes. It walks the whole tree, so it is only for a pool that is damaged.
    pub(super) fn lost_files(&self, limit: usize) -> Result<Vec<LostFile>, FsError> {
        let mut finder = LossFinder::new(self.objects.clone(), self.reader.clone());
        let mut ranges_of = |file| match finder.in_file(file) {
            Err(FsError::Stale) => Ok(Vec::new()),
            ranges => Ok::<_, FsError>(ranges?.into_iter().map(|range| [range.start, range.end]).collect()),
        };
        let (mut files, mut walk) = (Vec::new(), TreeWalk::new(self.namespace));
        let mut snapshots = vec![(InodeId::SNAPSHOTS, String::from("/.snapshots"))];
        let volumes = BTreeMap::from_iter(self.namespace.view(|view| schema::volumes().all(view))?);
        walk.enter(InodeId::ROOT, String::new());
        // The files as they are now come first.
        let next_page = |walk: &mut TreeWalk<String>, snapshots: &mut Vec<_>| loop {
            match (walk.next_page()?, snapshots.is_empty()) {
                (None, false) => {
                    snapshots.drain(..).for_each(|(directory, path)| walk.enter(directory, path))
                }
                (page, _) => return Ok::<_, FsError>(page),
            }
        };
        while files.len() < limit
            && let Some(page) = next_page(&mut walk, &mut snapshots)?
        {
            for entry in page.entries {
                let path = format!("{}/{}", page.tag, readable(&entry.name));
                if volumes.contains_key(&entry.id.0) {
                    snapshots.push((InodeId::snapshots_of(entry.id.0), format!("{path}/.snapshots")));
                }
                match entry.kind {
                    Kind::Directory => walk.enter(entry.id, path),
                    Kind::File => files.extend(
                        Some(LostFile { path, ranges: ranges_of(entry.id)? })
                            .filter(|file| !file.ranges.is_empty()),
                    ),
                    _ => {}
                }
            }
        }
        files.truncate(limit);
        Ok(files)
    }
}
