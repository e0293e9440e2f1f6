//! Reads a tree out of the pool as a stream of items, for `extract` to write.
//!
//! A salvage puts off the files that are known to be damaged until all the others are out, since
//! the destination may fill, or another disk die.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::AdminError;
use super::locate::find_path;
use crate::config::ConfigError;
use crate::fs::data::LossFinder;
use crate::fs::{Filesystem, FsError, Inode, InodeId, Kind};
use crate::pool::Pool;

const ENTRIES_AT_ONCE: usize = 256;
const CHUNK_BYTES: u64 = 1 << 20;
const PAGE_BYTES: u64 = 4096;

/// Paths are relative to the pool's root.
#[derive(Serialize, Deserialize)]
pub enum Item {
    /// Makes an inode. A file's data follows.
    Begin {
        path: OsString,
        inode: Inode,
        target: ByteBuf,
    },
    Data {
        offset: u64,
        bytes: ByteBuf,
    },
    /// Gives an inode its attributes; a directory's comes after all that is inside it.
    End {
        path: OsString,
        inode: Inode,
        xattrs: Vec<(ByteBuf, ByteBuf)>,
    },
    HardLink {
        path: OsString,
        existing: OsString,
    },
    /// Something at this path could not be read.
    Failure {
        path: OsString,
        problem: String,
    },
    /// In a salvage: these bytes of the file at this path were left out.
    Lost {
        path: OsString,
        ranges: Vec<Range<u64>>,
    },
}

struct Exporter<'a> {
    fs: &'a Filesystem,
    emit: &'a mut dyn FnMut(Item) -> io::Result<()>,
    linked: HashMap<InodeId, PathBuf>,
    losses: LossFinder,
    /// Lost ranges are looked up only after a read has failed, so that a healthy export does not pay for the
    /// look-ups.
    has_met_loss: bool,
    is_salvage: bool,
    /// `None` unless a salvage is in its first round.
    put_off: Option<PutOff>,
}

#[derive(Default)]
struct PutOff {
    files: Vec<(PathBuf, InodeId)>,
    /// Directories that get their attributes after `files` are out, each after the directories in it.
    directories: Vec<(PathBuf, InodeId)>,
}

/// What could not be read of one file.
#[derive(Default)]
struct Gaps {
    ranges: Vec<Range<u64>>,
    first_error: Option<FsError>,
}

impl Gaps {
    fn add(&mut self, range: Range<u64>, error: FsError) {
        self.first_error.get_or_insert(error);
        match self.ranges.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.ranges.push(range),
        }
    }
}

/// A directory that is being listed.
struct Level {
    path: PathBuf,
    id: InodeId,
    position: u64,
    ahead: std::vec::IntoIter<crate::fs::DirectoryEntry>,
}

enum Stop {
    /// This inode cannot be read; the others may be.
    Unreadable(FsError),
    ReaderGone(io::Error),
}

impl From<FsError> for Stop {
    fn from(error: FsError) -> Self {
        Self::Unreadable(error)
    }
}

/// Emits each of `paths` with all that is below it; the whole pool if there are none.
pub fn export(
    pool: &Pool,
    paths: &[OsString],
    emit: &mut dyn FnMut(Item) -> io::Result<()>,
) -> Result<(), AdminError> {
    export_as(pool, paths, false, emit)
}

/// Like `export`, with the whole files first, and each lost range of the others.
pub fn salvage(
    pool: &Pool,
    paths: &[OsString],
    emit: &mut dyn FnMut(Item) -> io::Result<()>,
) -> Result<(), AdminError> {
    export_as(pool, paths, true, emit)
}

fn export_as(
    pool: &Pool,
    paths: &[OsString],
    is_salvage: bool,
    emit: &mut dyn FnMut(Item) -> io::Result<()>,
) -> Result<(), AdminError> {
    let relative = |path: &OsString| {
        let parts = Path::new(path).components();
        parts
            .filter(|part| !matches!(part, std::path::Component::RootDir | std::path::Component::CurDir))
            .collect()
    };
    let mut tops: Vec<PathBuf> =
        if paths.is_empty() { vec![PathBuf::new()] } else { paths.iter().map(relative).collect() };
    tops.sort();
    tops.dedup_by(|later, earlier| later.starts_with(earlier));
    let ids =
        tops.iter().map(|top| Ok(find_path(pool.fs(), top)?.0)).collect::<Result<Vec<_>, AdminError>>()?;
    let mut exporter = Exporter {
        fs: pool.fs(),
        emit,
        linked: HashMap::new(),
        losses: LossFinder::new(pool.parts().objects.clone(), pool.parts().reader.clone()),
        has_met_loss: false,
        is_salvage,
        put_off: is_salvage.then(PutOff::default),
    };
    let sent = tops.into_iter().zip(ids).try_for_each(|(path, id)| exporter.tree(path, id));
    let sent = sent.and_then(|()| exporter.catch_up());
    Ok(sent.map_err(ConfigError::io("send the files of", pool.name()))?)
}

impl Exporter<'_> {
    fn tree(&mut self, path: PathBuf, id: InodeId) -> io::Result<()> {
        let mut levels: Vec<Level> = Vec::from_iter(self.visit(path, id)?);
        while let Some(level) = levels.last_mut() {
            if level.ahead.len() == 0 {
                let page = self.fs.list(level.id, level.position, ENTRIES_AT_ONCE).map_err(Stop::from);
                level.ahead = self.report(&level.path, page)?.unwrap_or_default().into_iter();
            }
            if let Some(entry) = level.ahead.next() {
                level.position = entry.position;
                let path = level.path.join(OsStr::from_bytes(&entry.name));
                levels.extend(self.visit(path, entry.id)?);
            } else if let Some(Level { path, id, .. }) = levels.pop() {
                self.end_directory(path, id)?;
            }
        }
        Ok(())
    }

    fn end_directory(&mut self, path: PathBuf, id: InodeId) -> io::Result<()> {
        if let Some(put_off) = self.put_off.as_mut().filter(|put_off| !put_off.files.is_empty()) {
            put_off.directories.push((path, id));
            return Ok(());
        }
        let ended = self.end(&path, id);
        self.report(&path, ended).map(drop)
    }

    /// The second round of a salvage.
    fn catch_up(&mut self) -> io::Result<()> {
        let PutOff { mut files, directories } = self.put_off.take().unwrap_or_default();
        // A file that is itself named NAME.partial goes first, so that the remains of NAME cannot take its
        // name.
        files.sort_by_key(|(path, _)| {
            let name = path.as_os_str().as_bytes();
            std::cmp::Reverse(if name.ends_with(b".partial") { name.len() } else { 0 })
        });
        self.has_met_loss = true;
        files.into_iter().try_for_each(|(path, id)| self.visit(path, id).map(drop))?;
        directories.into_iter().try_for_each(|(path, id)| self.end_directory(path, id))
    }

    /// Emits one inode. If it is a directory, returns the level that lists it.
    fn visit(&mut self, path: PathBuf, id: InodeId) -> io::Result<Option<Level>> {
        let begun = self.begin(&path, id);
        let is_directory = self.report(&path, begun)? == Some(true);
        Ok(is_directory.then(|| Level { path, id, position: 0, ahead: Vec::new().into_iter() }))
    }

    fn report<T>(&mut self, path: &Path, outcome: Result<T, Stop>) -> io::Result<Option<T>> {
        match outcome {
            Ok(value) => Ok(Some(value)),
            Err(Stop::ReaderGone(error)) => Err(error),
            Err(Stop::Unreadable(error)) => {
                (self.emit)(Item::Failure { path: path.into(), problem: error.to_string() }).map(|()| None)
            }
        }
    }

    fn send(&mut self, item: Item) -> Result<(), Stop> {
        (self.emit)(item).map_err(Stop::ReaderGone)
    }

    /// Returns whether the inode is a directory, which the caller must end later.
    fn begin(&mut self, path: &Path, id: InodeId) -> Result<bool, Stop> {
        if let Some(existing) = self.linked.get(&id) {
            self.send(Item::HardLink { path: path.into(), existing: existing.into() })?;
            return Ok(false);
        }
        let inode = self.fs.inode(id)?;
        if let Some(put_off) = self.put_off.as_mut().filter(|_| inode.kind == Kind::File)
            && !self.losses.in_file(id)?.is_empty()
        {
            put_off.files.push((path.into(), id));
            return Ok(false);
        }
        let target = if inode.kind == Kind::Symlink { self.fs.symlink_target(id)? } else { Vec::new() };
        self.send(Item::Begin { path: path.into(), inode: inode.clone(), target: target.into() })?;
        match inode.kind {
            Kind::Directory => return Ok(true),
            Kind::File => self.data(path, id)?,
            _ => {}
        }
        if inode.links > 1 {
            self.linked.insert(id, path.into());
        }
        self.end(path, id).map(|()| false)
    }

    fn data(&mut self, path: &Path, id: InodeId) -> Result<(), Stop> {
        let (mut gaps, mut offset) = (Gaps::default(), 0);
        loop {
            let start = match self.fs.seek_data(id, offset) {
                Err(FsError::BeyondEnd) => break,
                found => found?,
            };
            offset = self.fs.seek_hole(id, start)?;
            for chunk in (start..offset).step_by(CHUNK_BYTES as usize) {
                self.copy_chunk(id, chunk..offset.min(chunk + CHUNK_BYTES), &mut gaps)?;
            }
        }
        let Gaps { ranges, first_error: Some(error) } = gaps else { return Ok(()) };
        if self.is_salvage {
            return self.send(Item::Lost { path: path.into(), ranges });
        }
        let (bytes, first) =
            (ranges.iter().map(|range| range.end - range.start).sum::<u64>(), ranges[0].start);
        let problem = format!("{bytes} bytes cannot be read, the first at offset {first}: {error}");
        self.send(Item::Failure { path: path.into(), problem })
    }

    /// Reads around what is known to be lost, and gives each lost range one try.
    fn copy_chunk(&mut self, id: InodeId, chunk: Range<u64>, gaps: &mut Gaps) -> Result<(), Stop> {
        let mut lost = if self.has_met_loss { self.losses.in_range(id, chunk.clone())? } else { Vec::new() };
        if lost.is_empty() {
            if self.copy(id, chunk.clone())?.is_none() {
                return Ok(());
            }
            self.has_met_loss = true;
            lost = self.losses.in_range(id, chunk.clone())?;
        }
        let mut start = chunk.start;
        for range in lost {
            self.copy_readable(id, start..range.start, gaps)?;
            start = range.end;
            self.copy(id, range.clone())?.into_iter().for_each(|error| gaps.add(range.clone(), error));
        }
        self.copy_readable(id, start..chunk.end, gaps)
    }

    /// Copies a range with no known loss. If that fails all the same, the range is read page by page.
    fn copy_readable(&mut self, id: InodeId, range: Range<u64>, gaps: &mut Gaps) -> Result<(), Stop> {
        if range.is_empty() || self.copy(id, range.clone())?.is_none() {
            return Ok(());
        }
        for start in range.clone().step_by(PAGE_BYTES as usize) {
            let page = start..range.end.min(start + PAGE_BYTES);
            self.copy(id, page.clone())?.into_iter().for_each(|error| gaps.add(page.clone(), error));
        }
        Ok(())
    }

    /// Returns why the range cannot be read, if it cannot.
    fn copy(&mut self, id: InodeId, range: Range<u64>) -> Result<Option<FsError>, Stop> {
        match self.fs.read(id, range.start, (range.end - range.start) as usize) {
            Ok(bytes) => self.send(Item::Data { offset: range.start, bytes: bytes.into() }).map(|()| None),
            Err(error) => Ok(Some(error)),
        }
    }

    fn end(&mut self, path: &Path, id: InodeId) -> Result<(), Stop> {
        let fs = self.fs;
        let with_value = |name: Vec<u8>| fs.xattr(id, &name).map(|value| (name.into(), value.into()));
        let xattrs = fs.xattr_names(id)?.into_iter().map(with_value).collect::<Result<_, _>>()?;
        self.send(Item::End { path: path.into(), inode: fs.inode(id)?, xattrs })
    }
}
