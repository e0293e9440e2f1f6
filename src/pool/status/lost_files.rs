//! Names the files, and their byte ranges, that are beyond repair.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::archive::ObjectInfo;
use crate::fs::{FsError, InodeId, Kind};
use crate::heal::{is_unreadable, lost_ranges};
use crate::pool::Pool;

const MOST_FILES: usize = 1000;
const ENTRIES_AT_ONCE: usize = 1024;

#[derive(Debug, Serialize, Deserialize)]
pub struct LostFile {
    /// From the pool's root. A byte that is not UTF-8 is written as `\xNN`.
    pub path: String,
    /// Each is a first byte, and the one after the last.
    pub ranges: Vec<[u64; 2]>,
}

fn readable(name: &[u8]) -> String {
    name.utf8_chunks().map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}

impl Pool {
    /// The first thousand. It walks the whole tree, so it is only for a pool that is damaged.
    pub(super) fn lost_files(&self) -> Result<Vec<LostFile>, FsError> {
        let store = &self.fs.objects;
        let mut lost_in_objects = BTreeMap::new();
        let mut lost_in = |object: &ObjectInfo| match is_unreadable(store, object) {
            true => lost_in_objects.entry(object.id).or_insert_with(|| lost_ranges(store, object)).clone(),
            false => Vec::new(),
        };
        let mut ranges_of = |file| match self.fs.ranges_lost_with(file, &mut lost_in) {
            Err(FsError::Stale) => Ok(Vec::new()),
            ranges => Ok::<_, FsError>(ranges?.into_iter().map(|range| [range.start, range.end]).collect()),
        };
        let mut files = Vec::new();
        let (mut directories, mut seen) = (
            vec![(InodeId::SNAPSHOTS, "/.snapshots".into(), 0), (InodeId::ROOT, String::new(), 0)],
            std::collections::BTreeSet::new(),
        );
        while files.len() < MOST_FILES
            && let Some((directory, path, after)) = directories.pop()
        {
            let entries = match self.fs.list(directory, after, ENTRIES_AT_ONCE) {
                Err(FsError::Stale) => continue,
                entries => entries?,
            };
            directories.extend(
                entries.get(ENTRIES_AT_ONCE - 1).map(|last| (directory, path.clone(), last.position)),
            );
            for entry in entries {
                let path = format!("{path}/{}", readable(&entry.name));
                match entry.kind {
                    Kind::Directory if seen.insert(entry.id) => directories.push((entry.id, path, 0)),
                    Kind::File => files.extend(
                        Some(LostFile { path, ranges: ranges_of(entry.id)? })
                            .filter(|file| !file.ranges.is_empty()),
                    ),
                    _ => {}
                }
            }
        }
        files.truncate(MOST_FILES);
        Ok(files)
    }
}
