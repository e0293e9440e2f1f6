//! Finds the directory that a command on a volume is about, and asks its pool.

use std::fs::File;
use std::io::{BufWriter, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::CliError;
use super::healing::{ask_with_progress, with_progress};
use super::target::{Target, daemon_at, mount_at, mount_holding};
use crate::admin::{Outcome, VolumeCommand};
use crate::config::{self, ConfigError};
use crate::control::{Interim, Reply, Request};
use crate::fs::{InodeId, Sending};
use crate::fuse::MountEntry;
use crate::maintenance::Progress;
use crate::pool::Access;

/// A directory in a mounted pool, or the root of a pool that is given by its file.
pub struct Place {
    pub path: PathBuf,
    pub mount: Option<MountEntry>,
    pub directory: InodeId,
}

fn outcome_of(reply: Reply) -> Result<Outcome, CliError> {
    if let Reply::Volume(outcome) = reply { Ok(outcome) } else { Err(CliError::UnexpectedReply) }
}

impl Place {
    pub fn find(path: &Path) -> Result<Self, CliError> {
        let path = config::resolve(path)?;
        if let Some(entry) = mount_at(&path).filter(MountEntry::is_dead) {
            return Err(CliError::DeadMount(entry.into()));
        }
        match path.metadata() {
            Ok(found) if found.is_dir() => {
                let mount = mount_holding(found.dev()).ok_or_else(|| CliError::NotMounted(path.clone()))?;
                Ok(Self { path, mount: Some(mount), directory: InodeId(found.ino()) })
            }
            Err(error) if mount_at(&path).is_none() => Err(ConfigError::io("find", &path)(error).into()),
            // The kernel keeps even root out of a user's mount.
            _ => Ok(Self { mount: mount_at(&path), path, directory: InodeId::ROOT }),
        }
    }

    /// `None` if there is nothing at `path`, and a directory could be made there in a pool.
    pub fn find_unless_new(path: &Path) -> Result<Option<Self>, CliError> {
        let path = config::resolve(path)?;
        if !path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            return Self::find(&path).map(Some);
        }
        let above = path.parent().unwrap_or(&path);
        let device = above.metadata().map_err(ConfigError::io("find", above))?.dev();
        daemon_at(&mount_holding(device).ok_or_else(|| CliError::NotInAPool(path.clone()))?).map(|_| None)
    }

    /// Runs `work` on a directory, which is made if there is none. It is removed again if `work` fails and
    /// leaves it empty.
    pub fn in_new<T>(path: &Path, work: impl FnOnce(&Self) -> Result<T, CliError>) -> Result<T, CliError> {
        if let Some(place) = Self::find_unless_new(path)? {
            return work(&place);
        }
        let path = config::resolve(path)?;
        // Through the kernel it gets the owner, the mode and the ACL that any new directory would.
        std::fs::create_dir(&path).map_err(ConfigError::io("make", &path))?;
        Self::find(&path).and_then(|place| work(&place)).inspect_err(|_| drop(std::fs::remove_dir(&path)))
    }

    fn target(&self, command: &VolumeCommand) -> Result<Target, CliError> {
        match &self.mount {
            Some(entry) => daemon_at(entry).map(Target::Daemon),
            None => Target::open(
                &self.path,
                if command.changes_the_pool() { Access::Write } else { Access::Read },
            ),
        }
    }

    /// Hands the daemon the pages that were changed through a mapping.
    pub fn write_back(&self) {
        // If this fails, so does the command that follows, with the reason.
        self.mount.iter().for_each(|entry| drop(entry.sync()));
    }

    pub fn ask(&self, command: VolumeCommand) -> Result<Outcome, CliError> {
        outcome_of(ask_with_progress(self.target(&command)?, &Request::Volume(self.directory, command))?)
    }

    pub fn send(&self, sending: Sending, mut output: File) -> Result<Outcome, CliError> {
        let command = VolumeCommand::Send(sending);
        let (target, request) = (self.target(&command)?, Request::Volume(self.directory, command));
        outcome_of(match target {
            Target::Daemon(client) => with_progress(|show| {
                let mut tell = |done| show(Progress { stage: "sent".into(), done, total: 0 });
                client.ask_for_stream(&request, &mut output, &mut tell)
            })?,
            direct => {
                direct.ask_with(&request, (&mut std::io::empty(), &mut BufWriter::new(output)), &mut drop)?
            }
        })
    }

    pub fn receive(&self, name: Option<String>, input: File) -> Result<Outcome, CliError> {
        let command = VolumeCommand::Receive(name);
        let (target, request) = (self.target(&command)?, Request::Volume(self.directory, command));
        outcome_of(with_progress(|show| {
            let mut take = |interim| {
                if let Interim::Progress(progress) = interim {
                    show(progress);
                }
            };
            match target {
                Target::Daemon(client) => Ok(client.ask_with_stream(&request, input, &mut take)?),
                direct => direct.ask_with(
                    &request,
                    (&mut std::io::BufReader::new(input), &mut std::io::sink()),
                    &mut take,
                ),
            }
        })?)
    }
}
