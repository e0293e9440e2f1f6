//! Passes the role of leader between mounts.
//!
//! Any daemon takes it when it is vacant. A command needs it where it runs, so its mount asks for it,
//! and the leader lets go as soon as its own work allows.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::Connection;
use super::lease::{LEASE, list};
use super::{DatabaseError, Postgres};
use crate::clock::since_boot;
use crate::meta::{Leadership, MetaError, Mount};

const MAX_WAIT: Duration = Duration::from_secs(60);
const ASKING_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Role {
    /// Well before anyone could give this mount up. Zero unless it is the leader.
    trusted_until: Duration,
    token: Leadership,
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

    fn token_if(&self, is_allowed: bool) -> Option<Leadership> {
        (is_allowed && since_boot() < self.trusted_until).then(|| self.token.clone())
    }
}

impl Postgres {
    pub(super) fn wants_to_lead(&self) -> bool {
        self.role.lock().waiting_commands > 0
    }

    /// Like `volunteer`, but asks for nothing, and is for work that others wait for.
    pub(super) fn lead_if_held(&self) -> Option<Leadership> {
        self.role.lock().token_if(self.check_own_lease().is_ok())
    }

    pub(super) fn volunteer(&self) -> Option<Leadership> {
        let mut role = self.role.lock();
        role.volunteers = self.is_writer;
        let leading = role.token_if(!role.is_wanted_elsewhere && self.check_own_lease().is_ok());
        drop(role);
        leading.inspect(|_| self.take_over())
    }

    pub(super) fn await_role(&self) -> Result<Leadership, MetaError> {
        if !self.is_writer {
            return Err(MetaError::ReadOnly);
        }
        let started = Instant::now();
        self.role.lock().waiting_commands += 1;
        let leading = loop {
            let leading = self.role.lock().token_if(true);
            if leading.is_some() || started.elapsed() > MAX_WAIT || self.check_own_lease().is_err() {
                break leading;
            }
            self.beat();
            if self.role.lock().token_if(true).is_none() {
                std::thread::sleep(ASKING_INTERVAL);
            }
        };
        self.role.lock().waiting_commands -= 1;
        self.check_own_lease()?;
        let Some(leading) = leading else {
            let leader = self.once(list)?.into_iter().find(|mount| mount.is_leader);
            return Err(DatabaseError::LeaderBusy(leader.map(|mount| mount.host).unwrap_or_default()).into());
        };
        self.take_over();
        Ok(leading)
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
        let is_wanted_elsewhere = mounts.iter().any(|mount| mount.wants_to_lead && mount.epoch != self.epoch);
        let is_able = self.objects.devices.check_write_quorum().is_ok();
        let mut role = self.role.lock();
        let should_lead = role.waiting_commands > 0 || role.volunteers && is_able && !is_wanted_elsewhere;
        let sql = match mounts.iter().find(|mount| mount.is_leader) {
            None if should_lead => "UPDATE {schema}.pool SET keeper = $1 WHERE keeper IS NULL",
            Some(leader) if leader.epoch == self.epoch && !should_lead && !role.is_in_use() => {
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
        let is_leader = mounts.iter().any(|mount| mount.is_leader && mount.epoch == self.epoch);
        role.trusted_until = if is_leader { renewed + LEASE * 2 / 3 } else { Duration::ZERO };
        role.has_taken_over &= is_leader;
        role.is_wanted_elsewhere =
            mounts.iter().any(|mount| mount.wants_to_lead && mount.epoch != self.epoch);
    }
}
