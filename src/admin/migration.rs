//! Looks into a migration before it is begun, so that one that cannot fit is refused while nothing has changed.

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::capacity::Addressee;
use super::locate::{FileName, resolve};
use super::policies::{PolicyError, find_settable};
use super::{AdminError, Capacity};
use crate::fs::{FsError, InodeId, PolicyChange};
use crate::maintenance::{Forecast, Forecaster, OnProgress, Progress};
use crate::object::ObjectError;
use crate::pool::Pool;

#[derive(Debug, Serialize, Deserialize)]
pub struct MigrationPreview {
    pub forecast: Forecast,
    /// A command that would gain room, quoted for a shell.
    pub command: Option<String>,
}

impl MigrationPreview {
    /// How much is needed, how much fits, and what would help.
    pub fn shortfall(&self) -> String {
        let Forecast { bytes, fitting_bytes, short_bytes, kept_bytes, .. } = self.forecast;
        let [bytes, fitting, short] = [bytes, fitting_bytes, short_bytes].map(ByteSize);
        let gain =
            self.command.iter().map(|command| format!(" For more room: {command}")).collect::<String>();
        let kept = match kept_bytes {
            0 => String::new(),
            _ => format!("Snapshots or clones would keep their own copy of {}. ", ByteSize(kept_bytes)),
        };
        format!(
            "{bytes} would be encoded again, and {fitting} of that fits: the policy is {short} short\n  \
             {kept}Delete files or snapshots, or migrate a smaller directory.{gain}"
        )
    }
}

pub struct MigrationPreviewer<'a> {
    pool: &'a Pool,
    forecaster: Forecaster,
    top: InodeId,
    change: PolicyChange,
}

impl<'a> MigrationPreviewer<'a> {
    /// Takes the arguments of `PolicyAdmin::set`.
    pub fn of(
        pool: &'a Pool,
        directory: &FileName,
        name: &str,
        migrates: bool,
        overrides: bool,
    ) -> Result<Self, AdminError> {
        let (top, inode) = resolve(pool.fs(), directory)?;
        let policy = find_settable(&pool.parts().objects.topology(), name)?.id;
        if top.is_read_only() {
            return Err(FsError::InSnapshot.into());
        }
        if !inode.is_directory() {
            return Err(FsError::NotDirectory.into());
        }
        let change = PolicyChange { policy, migrates, overrides };
        Ok(Self { pool, forecaster: Forecaster::new(pool.parts()), top, change })
    }

    pub fn preview(&self, watch: &mut OnProgress) -> Result<MigrationPreview, AdminError> {
        let forecast = self.forecaster.forecast(self.top, self.change, &mut |done| {
            watch(&Progress { stage: "files".into(), done, total: 0 }).then_some(()).ok_or(FsError::Stopped)
        })?;
        let (parts, topology) = (self.pool.parts(), self.pool.parts().objects.topology());
        let policy = topology.policy_or_strongest(self.change.policy);
        let command = self.pool.host().filter(|_| !forecast.fits()).map(|host| {
            let addressee = Addressee::of(host, &*parts.root);
            Capacity::of(&topology, policy, &parts.objects.models(policy).total, addressee).command
        });
        Ok(MigrationPreview { forecast, command })
    }

    /// Fails if the migration is known not to fit. One that is let through still stops before the pool is full.
    pub fn check_room(&self, watch: &mut OnProgress) -> Result<(), AdminError> {
        let parts = self.pool.parts();
        parts.gate.check_accepting()?;
        parts.objects.devices.refresh();
        if self.forecaster.all_would_fit(self.change.policy)? {
            return Ok(());
        }
        // The owner may just have deleted files or snapshots to make room.
        if let Err(error) = parts.reclaimer.free_unused() {
            log::warn!("cannot free what is unused before a migration: {error}");
        }
        match self.preview(watch) {
            Ok(preview) if preview.forecast.fits() || preview.forecast.may_compress => Ok(()),
            Ok(preview) => Err(PolicyError::DoesNotFit(preview).into()),
            // The migration waits on record for the devices, and the room is not known until they are back.
            Err(AdminError::Fs(FsError::Object(ObjectError::TooFewDevices { .. }))) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
