//! Passes the role of keeper between mounts.
//!
//! Any daemon takes it when it is vacant. A command needs it where it runs, so its mount asks for it,
//! and the keeper lets go as soon as its own work allows.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::Connection;
use super::lease::{LEASE, list};
use super::{DatabaseError, Postgres};
use crate::clock::since_boot;
use crate::meta::{Keeping, MetaError, Mount};

const LONGEST_WAIT: Duration = Duration::from_secs(60);
const ASKING_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Role {
    /// Well before anyone could give this mount up. Zero unless it is the keeper.
    trusted_until: Duration,
    token: Keeping,
    is_wanted_elsewhere: bool,
    waiting_commands: usize,
    /// It has background work, so it is a daemon.
    volunteers: bool,
    /// It has listed the devices since another mount could last have changed what they hold.
    has_taken_over: bool,
}

impl Role {
    fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.token.0) > 1
    }

    fn token_if(&self, is_allowed: bool) -> Option<Keeping> {
        (is_allowed && since_boot() < self.trusted_until).then(|| self.token.clone())
    }
}

impl Postgres {
    pub(super) fn wants_to_keep(&self) -> bool {
        self.role.lock().waiting_commands > 0
    }

    /// Like `volunteer`, but asks for nothing, and is for work that others wait for.
    pub(super) fn keep_if_held(&self) -> Option<Keeping> {
        self.role.lock().token_if(self.check_own_lease().is_ok())
    }

    pub(super) fn volunteer(&self) -> Option<Keeping> {
        let mut role = self.role.lock();
        role.volunteers = self.is_writer;
        let keeping = role.token_if(!role.is_wanted_elsewhere && self.check_own_lease().is_ok());
        drop(role);
        keeping.inspect(|_| self.take_over())
    }

    pub(super) fn await_role(&self) -> Result<Keeping, MetaError> {
        if !self.is_writer {
            return Err(MetaError::ReadOnly);
        }
        let started = Instant::now();
        self.role.lock().waiting_commands += 1;
        let keeping = loop {
            let keeping = self.role.lock().token_if(true);
            if keeping.is_some() || started.elapsed() > LONGEST_WAIT || self.check_own_lease().is_err() {
                break keeping;
            }
            self.beat();
            if self.role.lock().token_if(true).is_none() {
                std::thread::sleep(ASKING_INTERVAL);
            }
        };
        self.role.lock().waiting_commands -= 1;
        self.check_own_lease()?;
        let Some(keeping) = keeping else {
            let keeper = self.once(list)?.into_iter().find(|mount| mount.is_keeper);
            return Err(DatabaseError::KeeperBusy(keeper.map(|mount| mount.host).unwrap_or_default()).into());
        };
        self.take_over();
        Ok(keeping)
    }

    fn take_over(&self) {
        let _one_at_a_time = self.taking_over.lock();
        if !std::mem::replace(&mut self.role.lock().has_taken_over, true) {
            self.objects.devices.rescan();
        }
    }

    /// Takes the role or lets it go, if that is due. Returns the mounts as they then are.
    pub(super) fn negotiate_role(&self, connection: &mut Connection) -> Result<Vec<Mount>, DatabaseError> {
        let mounts = list(connection)?;
        let is_wanted_elsewhere = mounts.iter().any(|mount| mount.wants_to_keep && mount.epoch != self.epoch);
        let is_able = self.objects.devices.check_write_quorum().is_ok();
        let mut role = self.role.lock();
        let should_keep = role.waiting_commands > 0 || role.volunteers && is_able && !is_wanted_elsewhere;
        let sql = match mounts.iter().find(|mount| mount.is_keeper) {
            None if should_keep => "UPDATE {schema}.pool SET keeper = $1 WHERE keeper IS NULL",
            Some(keeper) if keeper.epoch == self.epoch && !should_keep && !role.is_in_use() => {
                (role.trusted_until, role.has_taken_over) = (Duration::ZERO, false);
                "UPDATE {schema}.pool SET keeper = NULL WHERE keeper = $1"
            }
            _ => return Ok(mounts),
        };
        drop(role);
        connection.query_and_commit(sql, &[&i64::from(self.epoch)])?;
        list(connection)
    }

    /// `renewed` is when the renewal was sent that came before this list.
    pub(super) fn note_role(&self, mounts: &[Mount], renewed: Duration) {
        let mut role = self.role.lock();
        let is_keeper = mounts.iter().any(|mount| mount.is_keeper && mount.epoch == self.epoch);
        role.trusted_until = if is_keeper { renewed + LEASE * 2 / 3 } else { Duration::ZERO };
        role.has_taken_over &= is_keeper;
        role.is_wanted_elsewhere =
            mounts.iter().any(|mount| mount.wants_to_keep && mount.epoch != self.epoch);
    }
}
