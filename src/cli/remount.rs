//! `mount -o remount`: the command, and the daemon's side of it.
//!
//! A pool that was opened for reading is closed and opened again for writing, while the mount's requests wait. If
//! that fails, it is opened for reading as before.

use std::path::Path;
use std::time::{Duration, Instant};

use super::CliError;
use super::hang::resolve_mount_point;
use super::target::{COPY_WAIT, RECHECK_INTERVAL, daemon_at, mount_at};
use crate::config::{PoolFile, StateDirectory};
use crate::control::{ControlError, Request};
use crate::fuse::{self, Backing, MountError, MountOptions};
use crate::maintenance::Workers;
use crate::pool::{Access, Handover, Pool, PoolError};
use crate::replaceable::Replaceable;

/// How long a remount waits for the requests and commands that are under way.
const IDLE_WAIT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum RemountError {
    #[error("it was mounted without its state directory\n  Unmount it, and mount it again.")]
    NoState,
    #[error("it is busy with a command, or with a slow read\n  Try again when that has ended.")]
    Busy,
    #[error("{0}")]
    StillReadOnly(String),
    #[error("{0}\n  It could not be opened for reading again either, so its daemon has ended.")]
    Lost(PoolError),
    #[error(transparent)]
    Pool(#[from] PoolError),
    #[error("cannot start a thread: {0}")]
    Thread(#[from] std::io::Error),
}

pub fn run(directory: &Path, options: &MountOptions) -> Result<(), CliError> {
    let entry =
        mount_at(&resolve_mount_point(directory)?).ok_or_else(|| CliError::NotMounted(directory.into()))?;
    if !rustix::process::geteuid().is_root() {
        return Err(MountError::Remount(entry.mount_point, rustix::io::Errno::PERM.into()).into());
    }
    // Opening a pool for writing starts repair and freeing, so only `rw` itself does it.
    let is_read_only =
        options.is_read_only() || !options.says_writable && !daemon_at(&entry)?.greeting.is_writable;
    let tell_daemon = || Ok(daemon_at(&entry)?.ask(&Request::Remount { is_read_only }, &mut drop)?);
    if is_read_only {
        fuse::remount(&entry, &options.read_only())?;
        // This only stops access times from changing. A snapshot's mount and an older daemon keep none.
        let _: Result<_, CliError> = tell_daemon();
        return Ok(());
    }
    match tell_daemon() {
        Err(CliError::Control(ControlError::Failed(reason))) => {
            Err(CliError::StaysReadOnly(entry.mount_point, reason))
        }
        told => told.and_then(|_| Ok(fuse::remount(&entry, options)?)),
    }
}

/// A mounted pool with its background work.
pub struct Served<'a> {
    file: &'a PoolFile,
    pool: &'a Replaceable<Pool>,
    workers: Option<Workers>,
}

fn start_workers(pool: &Pool) -> std::io::Result<Workers> {
    pool.maintenance().start_workers(pool.parts())
}

/// Waits for the threads of the pool that was closed to let go of its locks.
fn open(handover: &Handover, file: &PoolFile, access: Access) -> Result<Pool, PoolError> {
    let deadline = Instant::now() + COPY_WAIT;
    loop {
        match handover.open(file, access) {
            Err(error) if error.is_in_use() && Instant::now() < deadline => {
                std::thread::sleep(RECHECK_INTERVAL)
            }
            opened => return opened,
        }
    }
}

impl<'a> Served<'a> {
    pub fn start(file: &'a PoolFile, pool: &'a Replaceable<Pool>) -> std::io::Result<Self> {
        Ok(Self { file, pool, workers: Some(start_workers(&pool.get())?) })
    }

    pub fn stop_workers(&mut self) {
        self.workers.take().into_iter().for_each(Workers::stop);
    }

    /// After a failure the pool is open for reading or, if even that has failed, not at all.
    pub fn make_writable(&mut self, backing: &Backing, socket: &Path) -> Result<(), RemountError> {
        if self.pool.get().fs().is_writable() {
            return Ok(());
        }
        // Commands find a writer through the socket in its state directory.
        if !StateDirectory::of_file(self.file).is_ok_and(|state| state.socket() == socket) {
            return Err(RemountError::NoState);
        }
        let handover = self.close_reader(backing)?;
        let (pool, outcome) = match open(&handover, self.file, Access::Write) {
            Ok(pool) if pool.fs().is_writable() => (pool, Ok(())),
            Ok(pool) => {
                let reason = pool.read_only_reasons().write_refusal.as_deref().or(pool.doubt());
                let error =
                    RemountError::StillReadOnly(reason.unwrap_or("this release can only read it").into());
                (pool, Err(error))
            }
            Err(error) => {
                (open(&handover, self.file, Access::Read).map_err(RemountError::Lost)?, Err(error.into()))
            }
        };
        // A writer without its workers would commit nothing by itself.
        self.workers = Some(start_workers(&pool)?);
        backing.resume(pool.fs());
        self.pool.put(pool);
        outcome
    }

    /// After a failure the reader is served as before.
    fn close_reader(&mut self, backing: &Backing) -> Result<Handover, RemountError> {
        let reader = self.pool.take(IDLE_WAIT).ok_or(RemountError::Busy)?;
        let handover = if backing.suspend(IDLE_WAIT) {
            Handover::from(&reader).inspect_err(|_| backing.resume(reader.fs())).map_err(Into::into)
        } else {
            Err(RemountError::Busy)
        };
        if handover.is_err() {
            self.pool.put(reader);
            return handover;
        }
        self.stop_workers();
        reader.close().unwrap_or_else(|error| log::warn!("{error}"));
        handover
    }
}
