//! Every rank, in the order in which locks are taken. Locks of one rank are never held together.

pub trait Rank {
    const LEVEL: Level;
}

macro_rules! ranks {
    ($($(#[$about:meta])* $name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Level {
            $($name,)*
        }

        $(
            $(#[$about])*
            pub struct $name;

            impl Rank for $name {
                const LEVEL: Level = Level::$name;
            }
        )*
    };
}

impl Level {
    /// Short locks are never held over I/O, so a reader of files or metadata may take them.
    pub fn is_short(self) -> bool {
        self >= Self::BufferedPacks
    }
}

ranks! {
    // Long locks, which may be held over I/O. First those of commands and background work.
    /// The control socket's list of clients that await the daemon's exit, and the monitor's last look.
    Control,
    /// Shared by running commands; closing the pool takes it alone.
    Commands,
    /// One worker's state, through a step.
    Worker,
    /// One migration at a time.
    Migration,
    /// One command on policies at a time.
    Policies,
    /// The snapshot schedule's state.
    SnapshotTimer,
    /// Reading, editing and recording the topology.
    Topology,
    /// Writing a small file in the state directory.
    StateFile,

    // The filesystem's writers.
    /// One writer makes room in a full pool.
    MakingRoom,
    /// One collection of garbage at a time.
    Collecting,
    /// One checkpoint at a time.
    Checkpointing,
    /// Holds changes back during a rewrite of the checkpoints.
    Rewriting,
    /// Bringing the ledger up to date.
    Ledger,
    /// In a shared pool: making an orphan, or releasing one.
    Releasing,
    /// One commit at a time; in a shared pool, one publication for each file.
    Committer,
    /// One wave at a time for each policy.
    Wave,
    /// Shared by writers that send segments ahead; a wave takes it alone while it syncs.
    Sending,
    /// Sending one pack to the devices.
    Upload,
    /// Adding bytes to packs, together with their transaction; and cutting a commit.
    Lanes,

    // The embedded engine.
    /// Updating or rebuilding the index.
    Indexing,
    /// The journal and the root.
    Log,
    /// One transaction at a time.
    Transaction,
    /// The newest state. Readers take it for a moment, and wait for it only while the index is rebuilt.
    State,
    /// Writing to the index's file.
    IndexFile,

    // The PostgreSQL engine.
    /// A new leader lists the devices.
    TakingOver,
    /// Publishing a root.
    Publication,
    /// Renewing this mount's lease.
    Heartbeat,
    /// Running one of this mount's transactions on its cache.
    Grouping,
    /// One of this mount's commits at a time.
    DatabaseCommit,
    /// Examining a server that has restarted.
    Following,
    /// Taking in a newer root from the database.
    Adopting,

    // Objects.
    /// Fetching one segment. Only readers of that same segment wait for it.
    SegmentFetch,
    /// Finding the extent of one device's bad sectors.
    SectorSearch,
    /// Attaching a device to the pool.
    Members,
    /// Opening one file, on its device's own threads.
    DeviceFile,
    /// Making or removing a directory of archives.
    DeviceNames,

    // A storage node.
    /// Listing a served directory for its summary.
    NodeSummary,
    /// Shared by running changes; a new session takes it alone.
    NodeFence,
    /// Making one change, which a repeat of it waits for.
    NodeChange,
    /// Opening a served directory.
    NodeDevice,
    /// Letting go of a served directory, or taking it up again.
    NodeHold,
    /// Writing or syncing one of a session's open files.
    NodeFile,

    // Devices.
    /// A device's files of reserved space.
    Reserve,
    /// Taking a directory's lock, a bucket's lease or a node's session.
    DeviceHold,
    /// Renewing a bucket's lease or a node's session.
    DeviceRenewal,

    // Short locks. Those that are held while another is taken come first.
    /// The list of packs that are only in memory: the write buffer's, or a shared pool's pending ones.
    BufferedPacks,
    /// The scheduled scrub's cursor and times.
    ScrubSchedule,
    /// Which devices are in another region.
    FarDevices,
    /// The bad sectors and the lost ranges that are known.
    KnownDamage,
    /// A served directory's sessions.
    Sessions,
    /// The list of directories that are watched for changes.
    Watches,
    /// While one of these is held, nothing more is done than to read the clock. Most locks are leaves.
    Leaf,
    /// The time for which the process has been awake.
    Clock,
}
