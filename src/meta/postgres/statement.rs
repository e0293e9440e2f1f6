//! All the SQL that ecfs sends. `{schema}` stands for the pool's schema.

/// The settings of each transaction. Table scans are off: one would conflict with every writer, and the
/// planner picks one while the table is small. The timeouts keep a stopped mount from holding up the others.
const SETTINGS: &str = "
    SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL jit = off;
    SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL lock_timeout = '2s'";
const DURABLE: &str =
    "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";
/// Takes the place of `{instance}`.
pub const INSTANCE: &str =
    "encode(timestamptz_send(pg_postmaster_start_time()) || oidsend('{schema}.mounts'::regclass), 'hex')";
/// Readies a session for `commit_alone`, with the settings that the functions bring for themselves. Once glibc has freed
/// a large block it keeps more memory, and the server no longer gives back and maps again what each commit takes.
pub const READY_SESSION: &str = "
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off; SET plan_cache_mode = force_generic_plan;
    SELECT length(repeat(' ', 1 << 20))";

/// Takes the place of `{pool}`: the advisory lock over all keys.
pub const POOL_LOCK: &str = "'{schema}.mounts'::regclass::oid::bigint";

/// Takes the place of `{commit_alone}`. The server sets up each part anew for each commit, even one with nothing to do.
pub fn commit_alone(has_deletions: bool) -> String {
    let deletions =
        ", deleted AS (DELETE FROM {schema}.entries WHERE key = ANY ($11) AND EXISTS (SELECT FROM own))";
    include_str!("commit_alone.sql").replace("{deletions}", if has_deletions { deletions } else { "" })
}

/// The kinds of transaction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Begin {
    /// One statement that reads a few rows.
    Lookup,
    /// Reads one state.
    Snapshot,
    /// Changes the mounts or the root.
    ReadCommitted,
    /// Like `ReadCommitted`, but may be idle while the devices are read or written.
    LongReadCommitted,
    /// Changes the root to match one state, and may be idle while the devices are written.
    LongSnapshot,
    /// Changes the filesystem's keys, in tables of the first format.
    Serializable,
    /// Like `Serializable`, with other writers kept out.
    Exclusive,
    /// Changes the keys in upgraded tables, with other writers kept out.
    Alone,
}

impl Begin {
    pub fn sql(self) -> String {
        // The keepalives keep a host that has lost power from holding the root's lock for the whole idle
        // timeout.
        let long = "SET LOCAL idle_in_transaction_session_timeout = '10min'; SET LOCAL tcp_keepalives_idle = 5;
            SET LOCAL tcp_keepalives_interval = 2; SET LOCAL tcp_keepalives_count = 3; SET LOCAL tcp_user_timeout = '15s';";
        let lock = "LOCK TABLE {schema}.entries IN EXCLUSIVE MODE;";
        let (level, extra) = match self {
            Self::Lookup => return "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY".into(),
            Self::Snapshot => return format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {SETTINGS}"),
            Self::ReadCommitted => ("READ COMMITTED", ""),
            Self::LongReadCommitted => ("READ COMMITTED", long),
            Self::LongSnapshot => ("REPEATABLE READ", long),
            Self::Serializable => ("SERIALIZABLE", ""),
            Self::Exclusive => ("SERIALIZABLE", lock),
            Self::Alone => ("READ COMMITTED", "SELECT pg_advisory_xact_lock({pool});"),
        };
        format!("BEGIN ISOLATION LEVEL {level}; {SETTINGS}; {extra} {DURABLE}")
    }

    pub fn is_serializable(self) -> bool {
        matches!(self, Self::Serializable | Self::Exclusive)
    }
}

macro_rules! statements {
    ($($(#[$about:meta])* $name:ident = $sql:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Statement {
            $($(#[$about])* $name,)*
        }

        impl Statement {
            pub fn sql(self) -> &'static str {
                match self {
                    $(Self::$name => $sql,)*
                }
            }
        }
    };
}

impl Statement {
    /// Whether the statement calls a function that needs no transaction around it.
    pub fn is_call(self) -> bool {
        matches!(self, Self::Fetch | Self::Commit | Self::CommitAlone)
    }

    /// Whether the SQL is a script of several statements, which have no parameters and give no rows.
    pub fn is_script(self) -> bool {
        matches!(self, Self::CreateTables | Self::UpgradeTables)
    }
}

statements! {
    Ping = "SELECT";
    /// `pg_control_checkpoint` would show a new timeline only after the next checkpoint.
    Identify = "
        SELECT system_identifier,
            ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::bigint,
            current_setting('port')::bigint,
            (SELECT oid::bigint FROM pg_database WHERE datname = current_database()),
            '{schema}.mounts'::regclass::oid::bigint,
            {instance}
        FROM pg_control_system() WHERE NOT pg_is_in_recovery()";

    // The filesystem's keys.
    Get = "SELECT value FROM {schema}.entries WHERE key = $1";
    GetAll = "SELECT key, value FROM {schema}.entries WHERE key = ANY ($1)";
    Ascend = "SELECT key, value FROM {schema}.entries WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3";
    Descend = "SELECT key, value FROM {schema}.entries WHERE key >= $1 AND key < $2 ORDER BY key DESC LIMIT $3";
    Write = "
        WITH own AS (
            UPDATE {schema}.mounts SET attempted = $3, committed = $2 WHERE epoch = $1 AND attempted < $3
            RETURNING epoch
        ), put AS (
            INSERT INTO {schema}.entries SELECT * FROM unnest($4, $5) WHERE EXISTS (SELECT FROM own)
            ON CONFLICT (key) DO UPDATE SET value = excluded.value
        ), deleted AS (
            DELETE FROM {schema}.entries WHERE key = ANY ($6) AND EXISTS (SELECT FROM own)
        ), noted AS (
            INSERT INTO {schema}.changed SELECT unnest($4 || $6) WHERE EXISTS (SELECT FROM own)
        )
        SELECT epoch FROM own";
    Fence = "UPDATE {schema}.mounts SET attempted = greatest(attempted, $2) WHERE epoch = $1 RETURNING committed";
    Fetch = "SELECT * FROM {schema}.fetch_ranges($1, $2, $3, $4)";
    Commit = "SELECT * FROM {schema}.commit_group($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18)";
    CommitAlone = "SELECT {schema}.commit_alone($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)";
    /// Gives or withdraws a notice. It is numbered as a commit is, so that a delayed one cannot undo a later
    /// one.
    Announce = "UPDATE {schema}.mounts SET attempted = $2, is_changing = $3 WHERE epoch = $1 AND attempted < $2 RETURNING epoch";
    /// The update changes nothing, but it makes the turn durable.
    TakeTurn = "UPDATE {schema}.mounts SET attempted = attempted WHERE epoch = $1 RETURNING nextval('{schema}.turns')";

    // The mounts.
    Join = "
        WITH own AS (INSERT INTO {schema}.mounts (holder, host, attempted) VALUES ($1, $2, $3) RETURNING epoch)
        INSERT INTO {schema}.leases (epoch) SELECT epoch FROM own RETURNING epoch";
    Renew = "
        UPDATE {schema}.leases SET renewed = now(), settled_microseconds = $2, root_sequence = $3, wants_to_keep = $4
        WHERE epoch = $1 RETURNING epoch";
    List = "
        SELECT epoch, host, keeper IS NOT DISTINCT FROM epoch, settled_microseconds, leases.root_sequence, wants_to_keep,
            committed, (extract(epoch FROM renewed) * 1e6)::bigint, attempted
        FROM {schema}.mounts JOIN {schema}.leases USING (epoch), (SELECT keeper FROM {schema}.pool LIMIT 1) AS pool
        ORDER BY epoch";
    Renewals = "
        SELECT epoch, (extract(epoch FROM renewed) * 1e6)::bigint FROM {schema}.mounts JOIN {schema}.leases USING (epoch)";
    /// A mount that has not been heard since a restart has yet to compare the rows with what it had seen.
    DoubtfulRenewals = "
        SELECT epoch, (extract(epoch FROM renewed) * 1e6)::bigint FROM {schema}.mounts JOIN {schema}.leases USING (epoch)
        WHERE holder <> $1 AND renewed < greatest(pg_postmaster_start_time(), now() - make_interval(secs => $2))";
    /// The epoch may have been given out again, by a database that has gone back.
    Leave = "DELETE FROM {schema}.mounts WHERE epoch = $1 AND holder = $2";
    /// Time before the server's start does not count, as no one could renew.
    GiveUpSilent = "
        DELETE FROM {schema}.mounts WHERE epoch IN (
            SELECT epoch FROM {schema}.mounts JOIN {schema}.leases USING (epoch)
            WHERE greatest(renewed, pg_postmaster_start_time()) < now() - make_interval(secs => $1)
            FOR UPDATE OF mounts SKIP LOCKED
        ) RETURNING host";
    GiveUpHolder = "DELETE FROM {schema}.mounts WHERE holder = $1 RETURNING host";
    GiveUpAll = "DELETE FROM {schema}.mounts RETURNING host";
    LockMounts = "LOCK TABLE {schema}.mounts IN SHARE ROW EXCLUSIVE MODE";
    /// The other database may have given out later epochs, which are in the ids of objects.
    SkipEpochs = "
        SELECT setval(epochs, least(nextval(epochs) + 65536, 4000000000))
        FROM pg_get_serial_sequence('{schema}.mounts', 'epoch') AS epochs";
    TakeRole = "UPDATE {schema}.pool SET keeper = $1 WHERE keeper IS NULL";
    LeaveRole = "UPDATE {schema}.pool SET keeper = NULL WHERE keeper = $1";

    // The root and its checkpoints.
    ReadRoot = "SELECT format, root FROM {schema}.pool";
    ReadRootUnlessAt = "SELECT format, root FROM {schema}.pool WHERE root_sequence <> $1";
    LockRoot = "SELECT format, root, keeper IS NOT NULL FROM {schema}.pool FOR UPDATE";
    StoreRoot = "UPDATE {schema}.pool SET root = $1, root_sequence = $2";
    /// The update changes nothing, but it waits for a root that is being stored, and makes a late one fail.
    LockRootAsLeader = "UPDATE {schema}.pool SET keeper = keeper WHERE keeper = $1 RETURNING format, root, next_key";
    /// With a checkpoint it also forgets the changed keys, but only those that the transaction has seen.
    StoreRootAsLeader = "
        WITH own AS (
            UPDATE {schema}.pool SET root = $2, root_sequence = $3, next_key = coalesce($4, next_key)
            WHERE keeper = $1 AND root_sequence + 1 = $3 RETURNING keeper
        ), forgotten AS (
            DELETE FROM {schema}.changed WHERE $4 IS NOT NULL AND EXISTS (SELECT FROM own)
        )
        SELECT keeper FROM own";
    Changed = "
        SELECT key, value FROM (SELECT DISTINCT key FROM {schema}.changed) AS keys LEFT JOIN {schema}.entries USING (key)";
    ChangedSinceUpgrade = "
        SELECT key, value FROM (SELECT DISTINCT unnest(coalesce(keys, ARRAY[key])) AS key FROM {schema}.changed) AS keys
        LEFT JOIN {schema}.entries USING (key)";
    AnyChanged = "SELECT FROM {schema}.changed LIMIT 1";
    ForceCheckpoint = "INSERT INTO {schema}.changed SELECT key FROM {schema}.entries ORDER BY key LIMIT 1";

    // The tables.
    CreateTables = concat!("CREATE SCHEMA {schema}; ", include_str!("tables.sql"));
    UpgradeTables = include_str!("upgrade.sql");
    InsertRows = "INSERT INTO {schema}.entries SELECT * FROM unnest($1, $2)";
    StartEpochs = "SELECT setval(pg_get_serial_sequence('{schema}.mounts', 'epoch'), $1, false)";
    InsertRoot = "INSERT INTO {schema}.pool VALUES (1, $1, $2, $3)";
    DropTables = "DROP SCHEMA {schema} CASCADE";
}
