//! A mount's access to its database, which it follows through a restart or a failover unless something was lost.
//!
//! No transaction is served from another run of a server until that run has been compared with what this
//! mount has seen and with the devices, and until the devices are bound to it.

use std::sync::Arc;

use super::DatabaseError;
use super::binding::{self, Binder};
use super::connection::Connection;
use super::database::Database;
use super::known_root::{self, KnownRoot};
use super::raw_connection::Instance;
use super::statement::{Begin, Statement};
use super::value::{column, number};
use super::witness::{Guard, Witness};
use crate::format::Server;
use crate::locks::{Mutex, rank};
use crate::meta::MetaError;

pub fn identify(connection: &mut Connection) -> Result<(Server, Instance), DatabaseError> {
    let row = connection.query(Statement::Identify, &[])?.pop().ok_or_else(DatabaseError::standby)?;
    let server = Server {
        system: column(&row, 0)?,
        timeline: number(&row, 1)?,
        port: number(&row, 2)?,
        database: number(&row, 3)?,
        table: number(&row, 4)?,
    };
    Ok((server, column::<String>(&row, 5)?.into()))
}

/// Whether `next` can be `last` itself or a standby of it. A restored dump may lack anything, even its indexes.
fn may_succeed(next: Server, last: Server) -> bool {
    (next.system, next.database, next.table) == (last.system, last.database, last.table)
        && next.timeline >= last.timeline
}

/// Runs a mount's transactions, each under the check of its witness.
pub struct Session {
    database: Arc<Database>,
    witness: Arc<Witness>,
    root: Arc<KnownRoot>,
    binder: Arc<Binder>,
    is_writer: bool,
    /// Held while a server that has restarted or taken over is examined.
    following: Mutex<(), rank::Following>,
}

impl Session {
    pub fn new(
        database: Arc<Database>,
        witness: Arc<Witness>,
        root: &Arc<KnownRoot>,
        binder: &Arc<Binder>,
        is_writer: bool,
    ) -> Self {
        let (root, binder) = (root.clone(), binder.clone());
        Self { database, witness, root, binder, is_writer, following: Mutex::default() }
    }

    /// The number of this mount's row in `mounts`.
    pub fn epoch(&self) -> u32 {
        self.witness.epoch()
    }

    /// The run of the server that this mount works on.
    pub fn instance(&self) -> Instance {
        self.witness.instance()
    }

    pub fn database_id(&self) -> u64 {
        self.database.id
    }

    /// Whether the tables have been seen in their second format.
    pub fn is_upgraded(&self) -> bool {
        self.witness.is_upgraded()
    }

    pub fn is_writer(&self) -> bool {
        self.is_writer
    }

    pub fn is_away(&self) -> bool {
        self.database.is_away()
    }

    pub fn is_long_away(&self) -> bool {
        self.database.is_long_away()
    }

    pub fn guard(&self) -> Guard {
        self.witness.guard()
    }

    pub fn check_lease(&self) -> Result<(), DatabaseError> {
        self.witness.check_lease()
    }

    /// Ends the lease, after a statement has found this mount's row gone. Returns why the lease has ended.
    pub fn lose_lease(&self) -> DatabaseError {
        self.witness.end_lease(DatabaseError::LeaseLost)
    }

    /// Ends the lease, and deletes this mount's row.
    pub fn leave(&self) -> Result<(), DatabaseError> {
        if !self.witness.give_up_lease() {
            return Ok(());
        }
        let delete = |connection: &mut Connection| {
            connection.query_and_commit(
                Statement::Leave,
                &[self.epoch().into(), self.witness.expected().holder.into()],
            )
        };
        self.database.once(Some(self.witness.guard()), delete).map(drop)
    }

    /// Like `with_retries`, for `work` that gets its own connections and also uses the devices.
    pub fn retrying<T>(&self, mut work: impl FnMut() -> Result<T, MetaError>) -> Result<T, MetaError> {
        self.database.with_retries(|_| super::nested(work()))?
    }

    /// Runs `work` on the database that this mount has its lease in.
    pub fn once<T>(
        &self,
        mut work: impl FnMut(&mut Connection) -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        self.check_lease()?;
        match self.database.once(Some(self.witness.guard()), &mut work) {
            Err(DatabaseError::Restarted(instance)) => self.follow_server(instance)?,
            outcome => return outcome,
        }
        self.database.once(Some(self.witness.guard()), work)
    }

    /// Tries again after a conflict, and while the database is away. `work` is told how many conflicts it has had.
    pub fn with_retries<T>(
        &self,
        mut work: impl FnMut(&mut Connection, u32) -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        self.database.with_retries(|conflicts| self.once(|connection| work(connection, conflicts)))
    }

    fn follow_server(&self, instance: Instance) -> Result<(), DatabaseError> {
        let _one_at_a_time = self.following.lock();
        self.check_lease()?;
        if self.instance() == instance {
            return Ok(());
        }
        match self.examine(&instance) {
            Ok(server) => self.binder.set_server(server),
            Err(MetaError::Database(error)) => return Err(error),
            Err(other) => {
                return Err(DatabaseError::Away(format!(
                    "it could not be compared with the devices: {other}"
                )));
            }
        }
        self.witness.trust(instance);
        Ok(())
    }

    fn examine(&self, instance: &Instance) -> Result<Server, MetaError> {
        let (guard, known) = (self.witness.guard_for(instance), self.root.get());
        let (server, stored) = self.database.once(Some(guard.clone()), |connection| {
            connection.begin(Begin::Snapshot);
            Ok((identify(connection)?.0, known_root::read(connection)?))
        })?;
        let last = self.binder.server();
        if !may_succeed(server, last) {
            return Err(self.witness.end_lease(DatabaseError::Replaced).into());
        }
        if !binding::follows(&known_root::decode(&stored, &known)?, &known) {
            return Err(self.witness.end_lease(DatabaseError::Rewound).into());
        }
        self.binder.check_binding(&guard)?;
        if self.is_writer && server != last {
            self.binder.rebind(&guard, server)?;
            log::warn!("a standby has taken over, with all that this mount had seen");
        }
        Ok(server)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_server_or_its_standby_may_take_over_under_a_mount() {
        let last = Server { system: 7, timeline: 2, port: 5432, database: 5, table: 16400 };
        assert!(may_succeed(last, last) && may_succeed(Server { timeline: 3, port: 5433, ..last }, last));
        for other in [
            Server { timeline: 1, ..last },
            Server { system: 8, ..last },
            Server { database: 6, ..last },
            Server { table: 16500, ..last },
        ] {
            assert!(!may_succeed(other, last), "{other:?}");
        }
    }
}
