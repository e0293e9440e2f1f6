//! The life of a mount's process: open the pool, serve it, and close it with everything durable.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, select};
use rustix::process::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::hang::{is_alive, resolve_mount_point};
use super::remount::{self, Served};
use super::target::{COPY_WAIT, RECHECK_INTERVAL, Target, mount_at, mounts_of};
use super::{CliError, detach, logging};
use crate::config::{self, ConfigError, PoolFile, StateDirectory};
use crate::control::{Greeting, Monitor, Remount, Reply, Server};
use crate::fuse::{self, MountEntry, MountError, MountOptions, RelayError, SyncRelay, ecfs_mounts};
use crate::oom_score;
use crate::pool::{Access, Pool, describe_absent, device_statuses};
use crate::replaceable::Replaceable;

/// After a signal, how long programs with open files have to finish.
const LAST_USERS_WAIT: Duration = Duration::from_secs(3);

pub enum Event {
    Unmounted,
    Signalled,
}

/// A wide pool has a file or a connection open for each device and each object that is being written.
pub fn allow_many_files() {
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, rustix::process::Rlimit { current: files.maximum, ..files });
}

/// Clears away a dead mount, and refuses a live one.
pub fn check_vacant(mount_point: &Path) -> Result<(), CliError> {
    while let Some(entry) = mount_at(mount_point) {
        if is_alive(&entry)? {
            return Err(CliError::MountPointTaken(mount_point.into()));
        }
        fuse::unmount(mount_point, true)?;
    }
    Ok(())
}

pub fn run(
    pool_file: &Path,
    directory: &Path,
    options: &MountOptions,
    is_detached: bool,
) -> Result<(), CliError> {
    options.warn_of_unknown();
    if options.is_remount {
        return remount::run(directory, options);
    }
    let mut file = PoolFile::read(pool_file)?;
    file.cache_bytes = options.cache_bytes.unwrap_or(file.cache_bytes);
    file.listen = options.listen.or(file.listen);
    let (mount_point, state) = (resolve_mount_point(directory)?, StateDirectory::of_file(&file)?);
    fuse::check_support()?;
    let pool = Arc::new(Replaceable::new(open(&file, &mount_point, &state, options)?));
    let monitor = Monitor::start(&pool, &file, &mount_point).map_err(CliError::system("start a thread"))?;
    let greeting = Greeting {
        pid: std::process::id(),
        mount_point: mount_point.clone().into(),
        locations: file.locations.clone(),
        status_page: monitor.page.clone(),
        is_writable: pool.get().fs().is_writable(),
        is_closing: false,
    };
    let started = Server::start(pool.clone(), &state.socket(), greeting);
    let server = started.map_err(ConfigError::io("listen on", state.socket()))?;

    let served = serve(&pool, &file, &mount_point, options, &server, is_detached.then_some(&state));
    drop(monitor);
    let closed = pool.try_get().map_or(Ok(()), |pool| pool.close());
    server.announce_exit(closed.as_ref().err().map(|error| format!("the latest changes were lost: {error}")));
    served.and(closed.map_err(CliError::from))
}

/// Opens the pool, unless another daemon has it and is not about to let go.
fn take_pool(file: &PoolFile, access: Access) -> Result<Pool, CliError> {
    let deadline = Instant::now() + COPY_WAIT;
    loop {
        let Greeting { pid, mount_point, .. } = match Target::of_file(file, access)? {
            Target::Direct(pool) => return Ok(*pool),
            Target::Daemon(daemon) => daemon.greeting,
        };
        if mount_at(mount_point.as_ref()).is_some() {
            return Err(CliError::AlreadyMounted(mount_point.into()));
        }
        if Instant::now() > deadline {
            return Err(MountError::StillServed { pid, mount_point: mount_point.into() }.into());
        }
        std::thread::sleep(RECHECK_INTERVAL);
    }
}

fn open(
    file: &PoolFile,
    mount_point: &Path,
    state: &StateDirectory,
    options: &MountOptions,
) -> Result<Pool, CliError> {
    let there = mount_at(mount_point);
    if let Some(entry) = &there
        && is_alive(entry)?
    {
        let is_own = entry.pool_file == file.path && !entry.is_snapshot;
        return Err(if is_own { CliError::AlreadyMounted } else { CliError::MountPointTaken }(
            mount_point.into(),
        ));
    }
    // Without a database, the search for the pool's daemon calls into its other mounts.
    if file.meta.is_none() {
        mounts_of(&file.path).iter().try_for_each(|entry| is_alive(entry).map(drop))?;
    }
    config::check_mount_point(mount_point, &file.locations, &state.0)?;
    if there.is_none() && !mount_point.metadata().map_err(ConfigError::io("mount on", mount_point))?.is_dir()
    {
        return Err(ConfigError::io("mount on", mount_point)(rustix::io::Errno::NOTDIR).into());
    }
    allow_many_files();
    let pool = take_pool(file, if options.is_read_only() { Access::Read } else { Access::Write })?;
    let absent = describe_absent(&device_statuses(&pool.parts().objects));
    if !absent.is_empty() {
        log::warn!("pool {:?} is degraded{absent}", pool.name());
    }
    pool.doubt().inspect(|doubt| log::warn!("{doubt}"));
    Ok(pool)
}

/// Mounts the pool and serves it until it is unmounted. With `detached`, lets the waiting `mount` command
/// return once the filesystem answers.
fn serve(
    pool: &Replaceable<Pool>,
    file: &PoolFile,
    mount_point: &Path,
    options: &MountOptions,
    server: &Server,
    detached: Option<&StateDirectory>,
) -> Result<(), CliError> {
    let (sender, events) = crossbeam_channel::bounded(2);
    await_signal(sender.clone())?;
    let mut served = Served::start(file, pool).map_err(CliError::system("start a thread"))?;
    let name = pool.get().name().to_string();
    // A dead mount stays until now, so that programs do not write to the bare directory while the pool opens.
    check_vacant(mount_point)?;
    let (mounted, backing) =
        fuse::mount(pool.get().fs(), &file.path, server.socket.clone(), mount_point, options)?;
    let (entry, hears_sync) = (mounted.entry.clone(), mounted.hears_sync);
    // The relay runs from before the first write is served until the last sync is done.
    let start_relay = || {
        let pool = pool.get();
        (pool.fs().is_writable() && !hears_sync).then(|| SyncRelay::start(pool.fs(), &entry))
    };
    let mut relay = start_relay();
    server.watch(mounted.connection().map_err(CliError::system("watch the mount"))?);
    spawn("session", sender, move || {
        mounted.serve().unwrap_or_else(|error| log::error!("the FUSE session failed: {error}"));
        Event::Unmounted
    })?;
    fuse::register_umount_helper(&entry);
    // Only now, so that the programs that helped to mount did not inherit the score.
    oom_score::lower();
    if let Some(state) = detached {
        logging::leave_terminal(&state.log());
        detach::report_ready()?;
    }
    log::info!("pool {name:?} is mounted on {mount_point:?}{}", describe_lack(&relay));

    let event = loop {
        let Remount { is_read_only, reply } = select! {
            recv(events) -> event => break event,
            recv(server.remounts) -> remount => if let Ok(remount) = remount { remount } else { continue },
        };
        let outcome = if is_read_only { Ok(()) } else { served.make_writable(&backing, &server.socket) };
        if let Err(error) = outcome {
            let _ = reply.send(Reply::Failed(error.to_string()));
            // A pool that could not even be opened for reading again leaves its mount dead, as a crash does.
            pool.try_get().ok_or_else(|| CliError::StaysReadOnly(mount_point.into(), error.to_string()))?;
            continue;
        }
        backing.set_read_only(is_read_only);
        if relay.is_none() {
            relay = start_relay();
        }
        let manner = if is_read_only { "read-only" } else { "writable" };
        log::info!("pool {name:?} is remounted {manner}{}", describe_lack(&relay));
        let _ = reply.send(Reply::Done);
    };
    if let Ok(Event::Signalled) = event {
        server.announce_closing();
        detach_own_mounts(&entry);
        let _ = events.recv_timeout(LAST_USERS_WAIT);
    }
    server.announce_closing();
    let fs = pool.get().fs().clone();
    // Sync before stopping the workers, since one may be in the middle of something long.
    let synced = fs.sync();
    served.stop_workers();
    log::info!("pool {name:?} is unmounted");
    synced.or_else(|_| fs.sync()).map_err(CliError::from)
}

fn describe_lack(relay: &Option<Result<SyncRelay, RelayError>>) -> String {
    if let Some(Err(error)) = relay {
        format!("; `sync` does not reach it, as {error}")
    } else {
        String::new()
    }
}

pub fn await_signal(events: Sender<Event>) -> Result<(), CliError> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(CliError::system("handle signals"))?;
    spawn("signals", events, move || {
        signals.forever().next();
        // Later signals must not end the process before it has closed the pool.
        std::mem::forget(signals);
        Event::Signalled
    })
}

pub fn spawn(
    name: &str,
    events: Sender<Event>,
    body: impl FnOnce() -> Event + Send + 'static,
) -> Result<(), CliError> {
    let spawned = std::thread::Builder::new().name(name.into()).spawn(move || drop(events.send(body())));
    spawned.map(drop).map_err(CliError::system("start a thread"))
}

/// Detaches this daemon's mount and its bind mounts, which would otherwise be left dead.
pub fn detach_own_mounts(own: &MountEntry) {
    // If the mount has just ended, its number may be another pool's by now.
    let is_own =
        |entry: &&MountEntry| entry.device_number == own.device_number && entry.pool_file == own.pool_file;
    for entry in ecfs_mounts().iter().rev().filter(is_own) {
        // If the sync fails, closing the pool reports that.
        let _ = entry.sync();
        fuse::unmount(&entry.mount_point, true).unwrap_or_else(|error| log::warn!("{error}"));
    }
}
