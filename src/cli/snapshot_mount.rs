//! The life of the process that serves `mount -o snapshot=NAME`.
//!
//! It reads through the pool's daemon. While there is none it opens the pool itself, and lets go of it when it
//! is idle, so that the pool can be mounted and unmounted meanwhile.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::daemon::{Event, await_signal, check_vacant, detach_own_mounts, spawn};
use super::hang::resolve_mount_point;
use super::target::Target;
use super::{CliError, detach};
use crate::config::{self, PoolFile, StateDirectory};
use crate::control::{Client, Reply, Request};
use crate::fs::InodeId;
use crate::fuse::{self, Answer, MountOptions, Query};
use crate::locks::{Mutex, rank};
use crate::oom_score;
use crate::pool::{Access, Pool};

/// Shorter than the time for which other commands wait for the pool.
const IDLE_TIME: Duration = Duration::from_secs(3);

struct Source {
    file: PoolFile,
    /// Connections to the daemon that no request is using.
    spare: Mutex<Vec<Client>>,
    /// The pool while this process has it, and when it was last used.
    direct: Mutex<Option<(Arc<Pool>, Instant)>, rank::Control>,
}

impl Source {
    fn ask(&self, query: Query) -> Result<Answer, CliError> {
        let request = Request::Query(query);
        let through = |client: Client| match client.ask(&request, &mut drop)? {
            Reply::Answer(answer) => {
                self.spare.lock().push(client);
                Ok(answer)
            }
            _ => Err(CliError::UnexpectedReply),
        };
        let spare = self.spare.lock().pop();
        // A failure means that the daemon has gone, and another may have come.
        if let Some(Ok(answer)) = spare.map(through) {
            return Ok(answer);
        }
        let mut direct = self.direct.lock();
        let pool = match direct.take() {
            Some((pool, _)) => pool,
            None => match Target::of_file(&self.file, Access::Read)? {
                Target::Direct(pool) => pool.into(),
                Target::Daemon(client) => {
                    drop(direct);
                    return through(client);
                }
            },
        };
        *direct = Some((pool.clone(), Instant::now()));
        drop(direct);
        let Request::Query(query) = &request else { return Err(CliError::UnexpectedReply) };
        Ok(query.answer(pool.fs()))
    }

    fn let_go_after(&self, idle_time: Duration) {
        let mut direct = self.direct.lock();
        let idle = direct.take_if(|(pool, used)| Arc::strong_count(pool) == 1 && used.elapsed() >= idle_time);
        idle.inspect(|(pool, _)| pool.close().unwrap_or_else(|error| log::warn!("{error}")));
    }

    fn directory(&self, start: InodeId, names: &[&[u8]]) -> Result<Option<InodeId>, CliError> {
        let mut at = start;
        for name in names {
            match self.ask(Query::Lookup(at, name.to_vec().into()))? {
                Answer::Inode(id, inode) if inode.is_directory() => at = id,
                Answer::Errno(code) if code == libc::EIO => {
                    return Err(CliError::System("read the pool", std::io::Error::from_raw_os_error(code)));
                }
                _ => return Ok(None),
            }
        }
        Ok(Some(at))
    }

    /// `subdir` in the snapshot of the innermost volume on its way that has one of that name.
    fn find(&self, name: &str, subdir: &Path) -> Result<InodeId, CliError> {
        let mut names = Vec::new();
        for part in subdir.components() {
            match part {
                Component::Normal(name) => names.push(name.as_bytes()),
                Component::ParentDir => {
                    return Err(CliError::usage("mount option subdir: it may not have `..`"));
                }
                _ => {}
            }
        }
        for (above, below) in (0..=names.len()).rev().map(|depth| names.split_at(depth)) {
            let top = self.directory(InodeId::ROOT, &[above, &[b".snapshots", name.as_bytes()]].concat())?;
            if let Some(top) = top.filter(|top| top.in_a_snapshot().is_some()) {
                let missing = || CliError::Refused(format!("snapshot {name:?} has no directory {subdir:?}"));
                return self.directory(top, below)?.ok_or_else(missing);
            }
        }
        Err(CliError::Refused(format!(
            "there is no snapshot {name:?}\n  For one of a volume, add subdir=PATH with the volume's path from the pool's root."
        )))
    }
}

pub fn run(
    pool_file: &Path,
    directory: &Path,
    name: &str,
    options: &MountOptions,
    is_detached: bool,
) -> Result<(), CliError> {
    options.warn_of_unknown();
    let mut file = PoolFile::read(pool_file)?;
    file.cache_bytes = options.cache_bytes.unwrap_or(file.cache_bytes);
    let mount_point = resolve_mount_point(directory)?;
    fuse::check_support()?;
    check_vacant(&mount_point)?;
    config::check_mount_point(&mount_point, &file.locations, &StateDirectory::of_file(&file)?.0)?;
    let source = Arc::new(Source { file, spare: Mutex::default(), direct: Mutex::default() });
    let served = serve(&source, name, &mount_point, options, is_detached);
    source.let_go_after(Duration::ZERO);
    served
}

fn serve(
    source: &Arc<Source>,
    name: &str,
    mount_point: &Path,
    options: &MountOptions,
    is_detached: bool,
) -> Result<(), CliError> {
    let (top, asked) = (source.find(name, options.subdir.as_deref().unwrap_or("".as_ref()))?, source.clone());
    let ask = move |query| {
        asked.ask(query).unwrap_or_else(|error| {
            log::error!("{error}");
            Answer::Errno(libc::EIO)
        })
    };
    let (sender, events) = crossbeam_channel::bounded(2);
    await_signal(sender.clone())?;
    let mounted = fuse::mount_snapshot(Arc::new(ask), top, &source.file.path, mount_point, options)?;
    let entry = mounted.entry.clone();
    spawn("session", sender, move || {
        mounted.serve().unwrap_or_else(|error| log::error!("the FUSE session failed: {error}"));
        Event::Unmounted
    })?;
    oom_score::lower();
    if is_detached {
        detach::report_ready()?;
    }
    loop {
        match events.recv_timeout(IDLE_TIME / 4) {
            Ok(Event::Signalled) => break detach_own_mounts(&entry),
            Ok(Event::Unmounted) => break,
            Err(_) => source.let_go_after(IDLE_TIME),
        }
    }
    Ok(())
}
