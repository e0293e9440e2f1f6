//! A PostgreSQL server of a test's own, on a socket in its own directory, and pools that share it.

use std::process::Command;

use rustix::process::{Pid, Signal};

use crate::harness::{AS_NOBODY, Scratch};

/// Goes before a command that is for the second mount, on `other`.
pub const AS_OTHER: &str = "env ECFS_STATE_DIR=$PWD/other-state";

pub struct Database(tempfile::TempDir);

impl Database {
    pub fn start() -> Self {
        let database = Self(tempfile::Builder::new().prefix("ecfs-db-").tempdir().unwrap());
        std::os::unix::fs::chown(database.0.path(), Some(65534), Some(65534)).unwrap();
        // No test cuts the server's power.
        database.sh(r#"initdb --no-sync --no-locale --auth=trust --username=ecfs data
            printf '%s\n' "listen_addresses = ''" "unix_socket_directories = '$PWD'" fsync=off >> data/postgresql.conf
            pg_ctl start -D data -l log"#);
        database
    }

    pub fn directory(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    pub fn url(&self) -> String {
        format!("postgres://ecfs@/postgres?host={}", self.directory())
    }

    /// The URL of a second server in the same directory, or of the pooler.
    pub fn url_at(&self, port: u16, name: &str) -> String {
        format!("postgres://ecfs@/{name}?host={}&port={port}", self.directory())
    }

    /// Starts a standby on port 5433, from the directory `standby`.
    pub fn start_standby(&self) {
        self.sh(
            "pg_basebackup -D standby -R -c fast -N; pg_ctl start -D standby -l standby.log -o '-p 5433'",
        );
    }

    /// Returns once the standby has all that the primary has.
    pub fn await_standby(&self) {
        self.sh(r#"position=$(psql -Atc 'SELECT pg_current_wal_lsn()')
            until psql -p 5433 -Atc "SELECT pg_last_wal_replay_lsn() >= '$position'" | grep -q t; do sleep 0.05; done"#);
    }

    /// Starts PgBouncer on port 6432, or has it reload. Each transaction gets the next of a few sessions, from
    /// which all state has been wiped. It leads the names `near` and `far` to the servers at these ports.
    pub fn route_through_pooler(&self, near: u16, far: u16) {
        self.sh(&format!(
            r#"echo '"ecfs" ""' > users
            printf '%s\n' [databases] "near = host=$PWD port={near} dbname=postgres" "far = host=$PWD port={far} dbname=postgres" \
                [pgbouncer] "unix_socket_dir = $PWD" auth_type=trust auth_file=users admin_users=ecfs pidfile=pooler.pid \
                logfile=pooler.log pool_mode=transaction default_pool_size=3 server_round_robin=1 \
                server_reset_query_always=1 > pooler.ini
            test -s pooler.pid || /usr/sbin/pgbouncer -qd pooler.ini
            until psql -p 6432 pgbouncer -c RELOAD; do sleep 0.05; done
            psql -p 6432 pgbouncer -c WAIT_CLOSE"#
        ));
    }

    fn command(&self, script: &str) -> Command {
        let setting = "PATH=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -1):$PATH
                       export PGHOST=$PWD PGUSER=ecfs PGDATABASE=postgres
                       schema() { psql -Atc '\\dn' | grep -o '^ecfs_[0-9a-f]*'; }";
        let mut command = Command::new("timeout");
        command.arg("120").args(AS_NOBODY.split(' ')).args(["bash", "-euc", &format!("{setting}\n{script}")]);
        command.current_dir(self.0.path()).env("HOME", self.0.path());
        command
    }

    /// Runs a script as the server's user, in its directory and with its programs. `schema` prints the pool's
    /// schema.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.command(script).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Runs SQL in the pool's schema.
    #[track_caller]
    pub fn in_schema(&self, sql: &str) -> String {
        self.sh(&format!(r#"psql -qAt -v ON_ERROR_STOP=1 -c "SET search_path = $(schema); {sql}""#))
    }

    /// How many rows the pool's metadata has whose keys start with the letter `table`.
    #[track_caller]
    pub fn rows_of(&self, table: char) -> u64 {
        let count = format!("SELECT count(*) FROM entries WHERE get_byte(key, 0) = {}", table as u8);
        self.in_schema(&count).trim().parse().unwrap()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let stop = r#"test ! -s pooler.pid || kill "$(cat pooler.pid)" || true
            for running in */postmaster.pid; do pg_ctl stop -D "${running%/*}" -m immediate || true; done"#;
        let _ = self.command(stop).output();
    }
}

impl Scratch {
    /// A 4+2 pool that is mounted on `mnt`, whose daemon is the leader, and on `other`.
    pub fn mounted_twice(flags: &str) -> Self {
        let pool = Self::empty();
        pool.mount_twice(&format!("disks/{{1..6}} --scheme 4+2 {flags}"), &pool.database().url());
        pool
    }

    #[track_caller]
    pub fn mount_twice(&self, create_arguments: &str, url: &str) {
        self.sh(&format!(
            "ecfs key generate key; ecfs create pool.toml {create_arguments} --meta '{url}' --mount mnt; ecfs gc mnt
            mkdir other; {AS_OTHER} ecfs mount pool.toml other"
        ))
        .ok();
    }

    /// Returns a function that sends a signal to the daemon of a mount.
    #[track_caller]
    pub fn signaller(&self, mount_point: &str) -> impl Fn(Signal) + use<> {
        let pid = self.number(&format!(
            "ecfs status {mount_point} --json | sed -n 's/.*\"pid\": \\([0-9]*\\).*/\\1/p'"
        ));
        move |signal| rustix::process::kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap()
    }

    /// Deletes everything through a mount, and requires that nothing is then left of it anywhere.
    #[track_caller]
    pub fn assert_nothing_leaks(&self, mount_point: &str) {
        self.sh(&format!("find {mount_point} -mindepth 1 -delete")).ok();
        crate::harness::eventually("nothing is left", || {
            self.sh(&format!("ecfs gc {mount_point}")).ok();
            // The rows of the root directory and of `.snapshots` stay, and so does a checkpoint.
            "islogpruvw".chars().map(|table| self.database().rows_of(table)).sum::<u64>() == 2
                && self.number("{ find disks -name '*.data' || true; } | wc -l") == 6
        });
    }
}
