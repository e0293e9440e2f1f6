//! Passes the role of leader between mounts.
//!
//! Any daemon takes the role when it is vacant. A command must run on the leader, so its mount asks for
//! the role, and the leader lets go as soon as its own work allows.

use std::sync::Arc;
use std::time::Duration;

use super::DatabaseError;
use super::connection::Connection;
use super::lease::{LEASE, list};
use super::session::Session;
use super::statement::Statement;
use crate::clock::{self, awake, since_boot};
use crate::locks::{Mutex, rank};
use crate::meta::{Leadership, MetaError, Mount};
use crate::object::Devices;

const MAX_WAIT: Duration = Duration::from_secs(60);
const ASKING_INTERVAL: Duration = Duration::from_millis(50);

/// This mount's side of the leadership: whether it leads, and whether it wants to.
pub struct Role {
    session: Arc<Session>,
    devices: Arc<Devices>,
    state: Mutex<State>,
    /// Held while a new leader lists the devices.
    taking_over: Mutex<(), rank::TakingOver>,
}

#[derive(Default)]
struct State {
    /// This mount acts as the leader until this time, well before anyone could give it up. Zero unless it
    /// leads.
    trusted_until: Duration,
    token: Leadership,
    is_wanted_elsewhere: bool,
    waiting_commands: usize,
    /// Whether this mount has background work, and so is a daemon.
    volunteers: bool,
    /// Whether this mount has listed the devices since another mount could last have changed what they hold.
    has_taken_over: bool,
}

impl State {
    fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.token.0) > 1
    }

    fn token_if(&self, is_allowed: bool) -> Option<Leadership> {
        (is_allowed && since_boot() < self.trusted_until).then(|| self.token.clone())
    }
}

impl Role {
    pub fn new(session: &Arc<Session>, devices: &Arc<Devices>) -> Self {
        let (session, devices) = (session.clone(), devices.clone());
        Self { session, devices, state: Mutex::default(), taking_over: Mutex::default() }
    }

    pub fn wants_to_lead(&self) -> bool {
        self.state.lock().waiting_commands > 0
    }

    /// Like `volunteer`, but asks for nothing, and is for work that others wait for.
    pub fn lead_if_held(&self) -> Option<Leadership> {
        self.state.lock().token_if(self.session.check_lease().is_ok())
    }

    /// Offers to lead from now on. Returns the role if this mount has it and no other mount wants it.
    pub fn volunteer(&self) -> Option<Leadership> {
        let mut state = self.state.lock();
        state.volunteers = self.session.is_writer();
        let leading = state.token_if(!state.is_wanted_elsewhere && self.session.check_lease().is_ok());
        drop(state);
        leading.inspect(|_| self.take_over())
    }

    /// Asks for the role, and waits for it. The request and its answer go with each `renew_lease`.
    pub fn acquire(&self, renew_lease: impl Fn()) -> Result<Leadership, MetaError> {
        if !self.session.is_writer() {
            return Err(MetaError::ReadOnly);
        }
        let started = awake();
        self.state.lock().waiting_commands += 1;
        let leading = loop {
            let leading = self.state.lock().token_if(true);
            if leading.is_some()
                || self.session.is_long_away()
                || awake() - started > MAX_WAIT
                || self.session.check_lease().is_err()
            {
                break leading;
            }
            renew_lease();
            if self.state.lock().token_if(true).is_none() {
                clock::sleep(ASKING_INTERVAL);
            }
        };
        self.state.lock().waiting_commands -= 1;
        self.session.check_lease()?;
        let Some(leading) = leading else {
            let leader = self.session.once(list)?.into_iter().find(|mount| mount.is_leader);
            return Err(DatabaseError::LeaderBusy(leader.map(|mount| mount.host).unwrap_or_default()).into());
        };
        self.take_over();
        Ok(leading)
    }

    fn take_over(&self) {
        let _one_at_a_time = self.taking_over.lock();
        if !std::mem::replace(&mut self.state.lock().has_taken_over, true) {
            self.devices.rescan();
        }
    }

    /// Takes the role or lets it go, if that is due. Returns the mounts as they then are.
    pub fn negotiate(&self, connection: &mut Connection) -> Result<Vec<Mount>, DatabaseError> {
        let mounts = list(connection)?;
        let is_wanted_elsewhere =
            mounts.iter().any(|mount| mount.wants_to_lead && mount.epoch != self.session.epoch());
        let is_able = self.devices.check_write_quorum().is_ok();
        let mut state = self.state.lock();
        let should_lead = state.waiting_commands > 0 || state.volunteers && is_able && !is_wanted_elsewhere;
        let statement = match mounts.iter().find(|mount| mount.is_leader) {
            None if should_lead => Statement::TakeRole,
            Some(leader) if leader.epoch == self.session.epoch() && !should_lead && !state.is_in_use() => {
                (state.trusted_until, state.has_taken_over) = (Duration::ZERO, false);
                Statement::LeaveRole
            }
            _ => return Ok(mounts),
        };
        drop(state);
        connection.query_and_commit(statement, &[self.session.epoch().into()])?;
        list(connection)
    }

    /// Learns who leads. `renewed` is when the last renewal before this list was sent.
    pub fn note_mounts(&self, mounts: &[Mount], renewed: Duration) {
        let mut state = self.state.lock();
        let is_leader = mounts.iter().any(|mount| mount.is_leader && mount.epoch == self.session.epoch());
        state.trusted_until = if is_leader { renewed + LEASE * 2 / 3 } else { Duration::ZERO };
        state.has_taken_over &= is_leader;
        state.is_wanted_elsewhere =
            mounts.iter().any(|mount| mount.wants_to_lead && mount.epoch != self.session.epoch());
    }
}
