//! Runs changes of a directory's policy: for a command that waits, or else in the background.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::{PolicyError, find_policy};
use crate::fs::{FsError, InodeId, PolicyChange};
use crate::heal::Pace;
use crate::maintenance::PolicyChanged;
use crate::object::Standing;
use crate::pool::healing::Watcher;
use crate::pool::{FileName, JobKind, Pool, PoolError, Progress};

const FIRST_RETRY: Duration = Duration::from_secs(10);
const MAX_RETRY: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Migrations {
    /// The background gives way while there is one.
    commands: AtomicUsize,
    /// Held while the background works. After a failure: when to try again, and how long that wait is.
    background: Mutex<Option<(Duration, Duration)>>,
    /// Held by a command that moves data.
    moving: Mutex<()>,
    /// Held from the choice of a policy until a directory has it, so that it is not deprecated in between.
    pub(super) choosing: Mutex<()>,
}

struct Command<'a>(&'a Migrations);

impl Migrations {
    fn stop_background(&self) -> Command<'_> {
        self.commands.fetch_add(1, Ordering::AcqRel);
        *self.background.lock() = None;
        Command(self)
    }

    /// A command whose client or mount has gone stops within a pack.
    pub fn await_commands(&self) {
        drop(self.moving.lock());
    }
}

impl Drop for Command<'_> {
    fn drop(&mut self) {
        self.0.commands.fetch_sub(1, Ordering::AcqRel);
    }
}

impl Pool {
    pub fn set_policy(
        &self,
        directory: &FileName,
        name: &str,
        migrates: bool,
        overrides: bool,
        watch: &mut Watcher,
    ) -> Result<PolicyChanged, PoolError> {
        let (_command, choosing) = (self.migrations.stop_background(), self.migrations.choosing.lock());
        let (topology, (top, _)) = (self.parts.objects.topology(), self.resolve(directory)?);
        let policy = find_policy(&topology, name)?;
        if policy.standing == Standing::Deprecated {
            return Err(PolicyError::Deprecated(policy.name.clone()).into());
        }
        self.strengthen_metadata()?;
        let change = PolicyChange { policy: policy.id, migrates, overrides };
        self.policy_changes.begin(top, change)?;
        drop(choosing);

        self.fs.sync()?;
        let _moving = migrates.then(|| self.migrations.moving.lock());
        let changed = self.finish_policy_change(top, change, &mut |done, _| {
            let total = done.file_bytes.max(done.moved_bytes);
            watch(&Progress { stage: "migrating".into(), done: done.moved_bytes, total })
        });
        changed.map_err(|error| match error {
            FsError::Superseded => error.into(),
            error => PolicyError::Unfinished(error).into(),
        })
    }

    fn finish_policy_change(
        &self,
        top: InodeId,
        change: PolicyChange,
        watch: &mut dyn FnMut(&PolicyChanged, u64) -> bool,
    ) -> Result<PolicyChanged, FsError> {
        let running = change.migrates.then(|| self.jobs.start(JobKind::Migrate, 0, 0));
        self.policy_changes.finish(top, change, &mut |done, bytes| {
            if let Some(running) = &running {
                running.set_total(done.file_bytes);
                running.advance(bytes);
            }
            watch(done, bytes)
        })
    }

    /// Finishes changes that were interrupted. To be called about once a second.
    pub fn migrate_step(&self, pace: &mut Pace) -> Result<(), PoolError> {
        let (mut retry, clock) = (self.migrations.background.lock(), self.parts.objects.devices.clock());
        let Some(_leading) = self.parts.mounts.lead_if_leader() else { return Ok(()) };
        let is_wanted = || {
            self.migrations.commands.load(Ordering::Acquire) > 0
                || self.parts.mounts.lead_if_leader().is_none()
        };

        if is_wanted()
            || self.parts.gate.check_accepting().is_err()
            || retry.is_some_and(|(due, _)| clock.elapsed() < due)
        {
            return Ok(());
        }
        let mut outcome = Ok(());
        for (top, change) in self.policy_changes.unfinished()? {
            match self.finish_policy_change(top, change, &mut |_, bytes| pace(bytes) && !is_wanted()) {
                Ok(_) => log::info!("finished changing the policy of inode {}", top.0),
                Err(FsError::Superseded) => {}
                Err(FsError::Stopped) => return Ok(()),
                Err(error) => outcome = Err(error.into()),
            }
        }
        let wait = retry.map_or(FIRST_RETRY, |(_, wait)| (2 * wait).min(MAX_RETRY));
        *retry = outcome.is_err().then(|| (clock.elapsed() + wait, wait));
        outcome
    }
}
