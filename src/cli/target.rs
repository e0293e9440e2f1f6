//! Finds the pool that a command is about: its daemon if it has one, else its devices.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::CliError;
use super::hang::{pulse_of, resolve_mount_point};
use crate::admin::AdminError;
use crate::admin::FileName;
use crate::config::{self, ConfigError, PoolFile, StateDirectory};
use crate::control::{self, Client, Greeting, Interim, Reply, Request, Streams};
use crate::fuse::{MountEntry, Pulse, ecfs_mounts};
use crate::pool::{Access, Pool};

/// How long to wait for another command, or a daemon that is starting, to let go of the pool.
const BUSY_WAIT: Duration = Duration::from_secs(10);
/// How long to wait for a daemon that says that it is closing.
const CLOSING_WAIT: Duration = Duration::from_secs(600);
/// How long to wait for a copy of a mount to go: every new mount namespace has one, if only for a moment.
pub const COPY_WAIT: Duration = Duration::from_secs(3);
/// How long to wait for a mount to say that its daemon has died, which it does at once. One that hangs says nothing.
const DEAD_MOUNT_WAIT: Duration = Duration::from_secs(2);
/// How long a command waits for a mount to answer at all.
const ANSWER_WAIT: Duration = Duration::from_secs(30);
pub const RECHECK_INTERVAL: Duration = Duration::from_millis(20);

pub enum Target {
    Daemon(Client),
    Direct(Box<Pool>),
}

/// Retries work that needs the pool to itself, while another process is letting go of it.
pub fn while_busy(work: impl Fn() -> Result<(), AdminError>) -> Result<(), AdminError> {
    let deadline = Instant::now() + COPY_WAIT;
    loop {
        match work() {
            Err(error) if error.is_in_use() && Instant::now() < deadline => {
                std::thread::sleep(RECHECK_INTERVAL)
            }
            outcome => return outcome,
        }
    }
}

pub fn mount_at(mount_point: &Path) -> Option<MountEntry> {
    ecfs_mounts().into_iter().rfind(|entry| entry.mount_point == mount_point)
}

/// The mount whose files have this device number.
pub fn mount_holding(device: u64) -> Option<MountEntry> {
    let number = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    ecfs_mounts().into_iter().find(|entry| entry.device_number == number)
}

pub fn daemon_at(entry: &MountEntry) -> Result<Client, CliError> {
    match pulse_of(entry, ANSWER_WAIT)? {
        Pulse::Answers(_) => Ok(Client::at_mount(entry)?),
        Pulse::Dead => Err(CliError::DeadMount(entry.clone().into())),
        Pulse::Silent => Err(CliError::Hangs(entry.mount_point.clone())),
    }
}

/// The mounts of `pool_file` by root, this user or the file's owner. Any other user could mount something
/// under its name, and must not be sent keys or be believed.
pub fn mounts_of(pool_file: &Path) -> Vec<MountEntry> {
    let users = [
        Some(0),
        Some(rustix::process::geteuid().as_raw()),
        pool_file.metadata().ok().map(|found| found.uid()),
    ];
    let mut mounts = ecfs_mounts();
    mounts.retain(|entry| {
        entry.pool_file == pool_file && !entry.is_snapshot && users.contains(&Some(entry.owner.0))
    });
    mounts
}

/// One entry for each mount of `pool_file` whose daemon has died. `served` is a mount point with a live
/// daemon.
pub fn dead_mounts_of(pool_file: &Path, served: Option<&str>) -> Result<Vec<MountEntry>, CliError> {
    let mut mounts = mounts_of(&config::resolve(pool_file)?);
    let served = served.and_then(|mount_point| mount_at(mount_point.as_ref()));
    // Bind mounts have the same number as the mount that they were made from.
    let mut seen: BTreeSet<_> = served.into_iter().map(|entry| entry.device_number).collect();
    mounts.retain(|entry| seen.insert(entry.device_number.clone()));
    let (sender, dead) = crossbeam_channel::unbounded();
    for entry in mounts {
        let sender = sender.clone();
        let ask = move || entry.is_dead().then(|| sender.send(entry));
        std::thread::Builder::new().spawn(ask).map_err(CliError::system("start a thread"))?;
    }
    drop(sender);
    Ok(std::iter::from_fn(|| dead.recv_timeout(DEAD_MOUNT_WAIT).ok()).collect())
}

impl Target {
    /// `target` is a pool file or a mount point.
    pub fn open(target: &Path, access: Access) -> Result<Self, CliError> {
        match mount_at(&resolve_mount_point(target)?) {
            Some(entry) => daemon_at(&entry).map(Self::Daemon),
            None if target.is_dir() => Err(CliError::NotMounted(target.into())),
            None => Self::of_file(&PoolFile::read(target)?, access),
        }
    }

    /// `path` is on a mounted pool, or with `pool` it is from that pool's root.
    pub fn of_path(path: &Path, pool: Option<&Path>, access: Access) -> Result<(Self, FileName), CliError> {
        if let Some(pool) = pool {
            return Ok((Self::open(pool, access)?, FileName::Path(path.into())));
        }
        let found = path.metadata().map_err(ConfigError::io("find", path))?;
        let entry = mount_holding(found.dev()).ok_or_else(|| CliError::NotOnPool(path.into()))?;
        Ok((Self::Daemon(daemon_at(&entry)?), FileName::Inode(found.ino())))
    }

    /// Waits for a process that is about to let go of the pool.
    pub fn of_file(file: &PoolFile, access: Access) -> Result<Self, CliError> {
        let mut deadline = Instant::now() + BUSY_WAIT;
        let last_deadline = Instant::now() + CLOSING_WAIT;
        loop {
            match daemon_of(file)? {
                Some(daemon) if daemon.greeting.is_closing => {
                    deadline = last_deadline.min(Instant::now() + BUSY_WAIT)
                }
                Some(daemon) if config::shares_a_directory(&daemon.greeting.locations, &file.locations) => {
                    return Ok(Self::Daemon(daemon));
                }
                Some(daemon) => return Err(CliError::CopyMounted(daemon.greeting.mount_point.into())),
                None => {}
            }
            match Pool::open(file, access) {
                Err(error) if error.is_in_use() && Instant::now() < deadline => {
                    std::thread::sleep(RECHECK_INTERVAL)
                }
                opened => return Ok(Self::Direct(Box::new(opened?))),
            }
        }
    }

    pub fn daemon(&self) -> Option<Greeting> {
        match self {
            Self::Daemon(client) => Some(client.greeting.clone()),
            Self::Direct(_) => None,
        }
    }

    pub fn ask(self, request: &Request, take: &mut dyn FnMut(Interim)) -> Result<Reply, CliError> {
        self.ask_with(request, (&mut std::io::empty(), &mut std::io::sink()), take)
    }

    /// `streams` are for a pool that has no daemon.
    pub fn ask_with(
        self,
        request: &Request,
        streams: Streams,
        take: &mut dyn FnMut(Interim),
    ) -> Result<Reply, CliError> {
        let pool = match self {
            Self::Daemon(client) => return Ok(client.ask(request, take)?),
            Self::Direct(pool) => pool,
        };
        if let Some(doubt) = pool.doubt().filter(|_| !matches!(request, Request::Status)) {
            log::warn!("{doubt}");
        }
        let reply = control::answer(&pool, request, streams, &mut |interim| {
            take(interim);
            Ok(())
        });
        let closed = pool.close();
        let reply = reply?;
        closed.map(|()| reply).map_err(CliError::from)
    }
}

/// Finds the pool's daemon through the state directory, or else through a mount of the pool file, which may
/// use another state directory.
pub fn daemon_of(file: &PoolFile) -> Result<Option<Client>, CliError> {
    let by_mount = || mounts_of(&file.path).iter().find_map(|entry| Client::at_mount(entry).ok());
    let state = StateDirectory::of_file(file)?;
    let by_state = Client::at_socket(&state.socket())?;
    // With a database, each state directory is a mount of its own, if a daemon can put its socket there.
    let is_own_mount = file.meta.is_some() && config::check_writable(&state.0).is_ok();
    Ok(if is_own_mount { by_state } else { by_state.or_else(by_mount) })
}

/// Where `Target::open` has met a daemon of another release.
pub fn socket_of(target: &Path) -> Result<PathBuf, CliError> {
    Ok(match mount_at(&config::resolve(target)?) {
        Some(entry) => entry.socket().map_err(CliError::system("find the daemon's socket"))?,
        None => StateDirectory::of_file(&PoolFile::read(target)?)?.socket(),
    })
}
