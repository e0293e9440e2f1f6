//! Reads a tree out of the pool as a stream of items, for `extract` to write.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Pool, PoolError};
use crate::fs::{FsError, Inode, InodeId, Kind};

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
}

struct Exporter<'a> {
    pool: &'a Pool,
    emit: &'a mut dyn FnMut(Item) -> io::Result<()>,
    linked: HashMap<InodeId, PathBuf>,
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

impl Pool {
    /// Emits each of `paths` with all that is below it; the whole pool if there are none.
    pub fn export(
        &self,
        paths: &[OsString],
        emit: &mut dyn FnMut(Item) -> io::Result<()>,
    ) -> Result<(), PoolError> {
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
        let ids = tops.iter().map(|top| Ok(self.find(top)?.0)).collect::<Result<Vec<_>, PoolError>>()?;
        let mut exporter = Exporter { pool: self, emit, linked: HashMap::new() };
        let sent = tops.into_iter().zip(ids).try_for_each(|(path, id)| exporter.tree(path, id));
        sent.map_err(PoolError::io("send the files of", &self.name))
    }
}

impl Exporter<'_> {
    fn tree(&mut self, path: PathBuf, id: InodeId) -> io::Result<()> {
        let mut levels: Vec<Level> = Vec::from_iter(self.visit(path, id)?);
        while let Some(level) = levels.last_mut() {
            if level.ahead.len() == 0 {
                let page = self.pool.fs.list(level.id, level.position, ENTRIES_AT_ONCE).map_err(Stop::from);
                level.ahead = self.report(&level.path, page)?.unwrap_or_default().into_iter();
            }
            if let Some(entry) = level.ahead.next() {
                level.position = entry.position;
                let path = level.path.join(OsStr::from_bytes(&entry.name));
                levels.extend(self.visit(path, entry.id)?);
            } else if let Some(Level { path, id, .. }) = levels.pop() {
                let ended = self.end(&path, id);
                self.report(&path, ended)?;
            }
        }
        Ok(())
    }

    /// Returns a level if the inode is a directory.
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

    /// Returns whether it is a directory, which is left to be ended.
    fn begin(&mut self, path: &Path, id: InodeId) -> Result<bool, Stop> {
        if let Some(existing) = self.linked.get(&id) {
            self.send(Item::HardLink { path: path.into(), existing: existing.into() })?;
            return Ok(false);
        }
        let inode = self.pool.fs.inode(id)?;
        let target = if inode.kind == Kind::Symlink { self.pool.fs.symlink_target(id)? } else { Vec::new() };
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
        let mut unreadable: Option<(u64, u64, FsError)> = None;
        let mut offset = 0;
        loop {
            let start = match self.pool.fs.seek_data(id, offset) {
                Err(FsError::BeyondEnd) => break,
                found => found?,
            };
            offset = self.pool.fs.seek_hole(id, start)?;
            for chunk in (start..offset).step_by(CHUNK_BYTES as usize) {
                let end = offset.min(chunk + CHUNK_BYTES);
                if self.copy(id, chunk, end)?.is_none() {
                    continue;
                }
                for page in (chunk..end).step_by(PAGE_BYTES as usize) {
                    let page_end = end.min(page + PAGE_BYTES);
                    if let Some(error) = self.copy(id, page, page_end)? {
                        unreadable.get_or_insert((page, 0, error)).1 += page_end - page;
                    }
                }
            }
        }
        let Some((first, bytes, error)) = unreadable else { return Ok(()) };
        let problem = format!("{bytes} bytes cannot be read, the first at offset {first}: {error}");
        self.send(Item::Failure { path: path.into(), problem })
    }

    /// Returns why the range cannot be read, if it cannot.
    fn copy(&mut self, id: InodeId, offset: u64, end: u64) -> Result<Option<FsError>, Stop> {
        match self.pool.fs.read(id, offset, (end - offset) as usize) {
            Ok(bytes) => self.send(Item::Data { offset, bytes: bytes.into() }).map(|()| None),
            Err(error) => Ok(Some(error)),
        }
    }

    fn end(&mut self, path: &Path, id: InodeId) -> Result<(), Stop> {
        let fs = &self.pool.fs;
        let with_value = |name: Vec<u8>| fs.xattr(id, &name).map(|value| (name.into(), value.into()));
        let xattrs = fs.xattr_names(id)?.into_iter().map(with_value).collect::<Result<_, _>>()?;
        self.send(Item::End { path: path.into(), inode: fs.inode(id)?, xattrs })
    }
}
