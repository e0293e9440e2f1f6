//! Follows the database through a restart or a failover, unless something was lost on the way.
//!
//! No transaction is served from another run of a server until that has been compared with what this
//! mount has seen and with the devices, and until the devices are bound to it.

use super::connection::{Begin, Connection, column, number};
use super::witness::{INSTANCE, Instance};
use super::{DatabaseError, Postgres, binding, roots};
use crate::format::Server;
use crate::meta::MetaError;

/// `pg_control_checkpoint` would show a new timeline only after the next checkpoint.
const IDENTIFY: &str = "
    SELECT system_identifier,
        ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::bigint,
        current_setting('port')::bigint,
        (SELECT oid::bigint FROM pg_database WHERE datname = current_database()),
        '{schema}.mounts'::regclass::oid::bigint";

pub fn identify(connection: &mut Connection) -> Result<(Server, Instance), DatabaseError> {
    let sql = format!("{IDENTIFY}, {INSTANCE} FROM pg_control_system() WHERE NOT pg_is_in_recovery()");
    let row = connection.query(&sql, &[])?.pop().ok_or_else(DatabaseError::standby)?;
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

impl Postgres {
    /// Runs `work` on the database that this mount has its lease in.
    pub(super) fn once<T>(
        &self,
        mut work: impl FnMut(&mut Connection) -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        self.check_own_lease()?;
        match self.database.once(Some(self.witness.guard()), &mut work) {
            Err(DatabaseError::Restarted(instance)) => self.follow_server(instance)?,
            outcome => return outcome,
        }
        self.database.once(Some(self.witness.guard()), work)
    }

    /// Tries again after a conflict, and while the database is away. `work` is told how many conflicts it has had.
    pub(super) fn with_retries<T>(
        &self,
        mut work: impl FnMut(&mut Connection, u32) -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        self.database.with_retries(|conflicts| self.once(|connection| work(connection, conflicts)))
    }

    fn follow_server(&self, instance: Instance) -> Result<(), DatabaseError> {
        let _one_at_a_time = self.following.lock();
        self.check_own_lease()?;
        if self.witness.trusts(&instance) {
            return Ok(());
        }
        match self.examine(&instance) {
            Ok(server) => *self.server.lock() = server,
            Err(MetaError::Database(error)) => return Err(error),
            Err(other) => {
                return Err(DatabaseError::Away(format!("the devices cannot vouch for it: {other}")));
            }
        }
        self.witness.trust(instance);
        Ok(())
    }

    fn examine(&self, instance: &Instance) -> Result<Server, MetaError> {
        let (guard, known) = (self.witness.guard_for(instance), self.root.read().clone());
        let (server, stored) = self.database.once(Some(guard.clone()), |connection| {
            connection.begin(Begin::Snapshot);
            Ok((identify(connection)?.0, roots::read(connection)?))
        })?;
        let last = *self.server.lock();
        if !may_succeed(server, last) {
            return Err(self.witness.end_lease(DatabaseError::Replaced).into());
        }
        if !binding::follows(&roots::decode(&stored, &known)?, &known) {
            return Err(self.witness.end_lease(DatabaseError::Rewound).into());
        }
        self.check_binding(&guard)?;
        if self.is_writer && server != last {
            self.rebind(&guard, server)?;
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
