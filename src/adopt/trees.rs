//! The destination and the sources, checked against each other and locked, and what in them must not be touched.

use std::collections::{BTreeSet, HashSet};
use std::fs::TryLockError;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, Mode, OFlags};

use super::error::AdoptError;
use super::handle::{Handle, Identity, TEMPORARY_PREFIX, identity};
use super::pool_files::of_mounted_pools;
use crate::admin::Room;
use crate::device::{Address, LABEL_PATHS, Label, space_of};
use crate::mount_table::MountTable;

/// The most symlinks that the kernel follows in one path.
const MAX_SYMLINKS: usize = 40;

pub struct Trees {
    pub destination: Handle,
    /// What copies are opened with.
    pub copy_flags: OFlags,
    pub sources: Vec<Source>,
    /// The pool's own directories and files, and the symlinks by which it finds them.
    pub protected: HashSet<Identity>,
    /// Directories that stay with all that is in them.
    pub barred: BTreeSet<Name>,
    /// Names that stay, as the survey found something else at their paths in the pool or in an earlier source.
    pub conflicts: BTreeSet<Name>,
}

pub struct Source {
    /// As the user gave it.
    pub path: PathBuf,
    pub top: Handle,
    pub device_number: u64,
    /// The source's filesystem, numbered as in a device's `Space`.
    pub volume: u64,
}

/// The filesystem that a source is on.
#[derive(Clone, Copy)]
pub struct Disk {
    pub volume: u64,
    pub free_bytes: u64,
}

/// A place in a source, and so the place in the destination that has the same path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub source: usize,
    /// From the source's top.
    pub path: PathBuf,
}

/// Whether a directory is a device of any pool.
pub fn has_label(directory: &Handle) -> io::Result<bool> {
    for name in LABEL_PATHS {
        if let Some((file, _)) = directory.find(name.as_ref())?.filter(|(_, found)| found.is_file()) {
            let mut start = Vec::new();
            file.reopen(OFlags::NONBLOCK)?.0.take(Label::MAGIC.len() as u64).read_to_end(&mut start)?;
            if start == Label::MAGIC {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Adds what `path` leads to, and every symlink on the way.
fn protect(path: &Path, symlinks_left: usize, protected: &mut HashSet<Identity>) {
    protected.extend(path.metadata().as_ref().map(identity));
    for step in path.ancestors() {
        if let (Ok(target), Ok(link)) = (step.read_link(), step.symlink_metadata())
            && protected.insert(identity(&link))
            && symlinks_left > 0
        {
            let mut followed = step.with_file_name("").join(target);
            followed.extend(path.strip_prefix(step).into_iter().flatten());
            protect(&followed, symlinks_left - 1, protected);
        }
    }
}

pub fn check_changeable(directory: &Handle) -> io::Result<()> {
    Ok(rustix::fs::accessat(CWD, directory.path(), Access::WRITE_OK | Access::EXEC_OK, AtFlags::empty())?)
}

/// Opens a directory that the user has named, and returns it with its path without symlinks.
fn open_top(path: &Path) -> Result<(Handle, Identity, PathBuf), AdoptError> {
    let open = || {
        let top = Handle::top(path)?;
        let (found, resolved) = (top.0.metadata()?, top.path().read_link()?);
        Ok((top, identity(&found), resolved))
    };
    open().map_err(|error| AdoptError::Open(path.into(), error))
}

/// Keeps other adoptions from a directory for as long as it is open.
fn claim(top: &Handle, path: &Path) -> Result<(), AdoptError> {
    check_changeable(top).map_err(|error| AdoptError::Unchangeable(path.into(), error))?;
    match top.0.try_lock() {
        Err(TryLockError::WouldBlock) => Err(AdoptError::Busy(path.into())),
        // NFS cannot lock a directory. Two adoptions would only be in each other's way, and lose nothing.
        Ok(()) | Err(TryLockError::Error(_)) => Ok(()),
    }
}

impl Trees {
    pub fn open(destination: &Path, paths: &[PathBuf], room: &Room) -> Result<Self, AdoptError> {
        let devices = room.locations.iter().filter(|location| matches!(Address::parse(location), Ok(None)));
        let own: Vec<_> = devices.map(Path::new).chain(room.own_paths.iter().map(Path::new)).collect();
        let mut protected = HashSet::new();
        own.iter().for_each(|path| protect(path, MAX_SYMLINKS, &mut protected));
        let own: Vec<_> = own.iter().filter_map(|path| path.canonicalize().ok()).collect();

        let mounts = MountTable::read();
        of_mounted_pools(&mounts).iter().for_each(|path| protect(path, MAX_SYMLINKS, &mut protected));
        let is_inside =
            |inner: &Path, outer: &Path| inner.starts_with(outer) || mounts.is_inside(inner, outer);
        let is_device = |path: &Path| Handle::top(path).and_then(|top| has_label(&top)).unwrap_or(false);
        let (pool, (pool_number, _), _) = open_top(destination)?;
        let (mut sources, mut seen) = (Vec::<Source>::new(), Vec::<PathBuf>::new());
        for path in paths {
            let (top, (device_number, _), resolved) = open_top(path)?;
            if device_number == pool_number {
                return Err(AdoptError::InPool(path.clone()));
            }
            if resolved.parent().is_none() {
                return Err(AdoptError::Root(path.clone()));
            }
            if own.iter().any(|own| is_inside(&resolved, own)) || resolved.ancestors().any(is_device) {
                return Err(AdoptError::InDevice(path.clone()));
            }
            for (other, other_resolved) in sources.iter().zip(&seen) {
                if is_inside(&resolved, other_resolved) {
                    return Err(AdoptError::Nested(path.clone(), other.path.clone()));
                }
                if is_inside(other_resolved, &resolved) {
                    return Err(AdoptError::Nested(other.path.clone(), path.clone()));
                }
            }
            claim(&top, path)?;
            let space =
                space_of(&top.0).map_err(|error| AdoptError::Open(path.clone(), io::Error::other(error)))?;
            sources.push(Source { path: path.clone(), top, device_number, volume: space.volume });
            seen.push(resolved);
        }
        claim(&pool, destination)?;
        // With `O_DIRECT` a copy is read back from the daemon, and not from what the kernel has kept of the
        // writes.
        let copy_flags = OFlags::DIRECT;
        let (barred, conflicts) = Default::default();
        Ok(Self { destination: pool, copy_flags, sources, protected, barred, conflicts })
    }

    /// Refuses a source that shows the destination through another mount, such as a union or an export. Each
    /// file there would seem to have a copy already, and removing it would remove that copy.
    pub fn check_apart(&self) -> Result<(), AdoptError> {
        let (pool, name) = (&self.destination.0, format!("{TEMPORARY_PREFIX}{:016x}", fastrand::u64(..)));
        rustix::fs::mkdirat(pool, &name, Mode::RWXU).map_err(AdoptError::system("write to the pool"))?;
        let alias = self.sources.iter().find(|source| source.top.open(name.as_ref()).is_ok());
        rustix::fs::unlinkat(pool, &name, AtFlags::REMOVEDIR)
            .map_err(AdoptError::system("write to the pool"))?;
        alias.map_or(Ok(()), |source| Err(AdoptError::InPool(source.path.clone())))
    }

    /// Makes every earlier change to the pool durable, as an fsync of any of its files does.
    pub fn sync(&self) -> Result<(), AdoptError> {
        self.destination.0.sync_all().map_err(AdoptError::system("make the copies durable"))
    }

    /// One for each source.
    pub fn disks(&self) -> Result<Vec<Disk>, AdoptError> {
        let disk = |source: &Source| Ok(Disk { volume: source.volume, free_bytes: source.top.free_bytes()? });
        self.sources.iter().map(disk).collect::<io::Result<_>>().map_err(AdoptError::system("reach a source"))
    }

    pub fn top_of(&self, name: &Name) -> &Handle {
        &self.sources[name.source].top
    }

    /// The path that the user knows a name by.
    pub fn shown(&self, name: &Name) -> PathBuf {
        self.sources[name.source].path.join(&name.path)
    }

    /// Whether `name` is a barred directory or lies in one.
    pub fn is_barred(&self, name: &Name) -> bool {
        let is_barred = |path: &Path| self.barred.contains(&Name { source: name.source, path: path.into() });
        !self.barred.is_empty() && name.path.ancestors().any(is_barred)
    }
}
