//! Kernel requests in, replies out, and the mounting itself.

mod abort;
mod access;
mod access_times;
mod adapter;
mod backing;
mod caller;
mod dispatch;
mod errno;
mod found;
mod inode_flags;
mod kernel_cache;
mod listing;
mod loop_device;
mod mount;
mod mount_table;
mod options;
mod parking;
mod pulse;
mod query;
mod races;
mod retry;
mod security_context;
mod set_id;
mod shared_memory;
mod sharing;
mod snapshot_adapter;
mod sync_relay;
mod translate;

pub use adapter::TAKEN_XATTR;
pub use backing::Backing;
pub use mount::{
    Connection, MountError, check_support, mount, mount_snapshot, register_umount_helper, remount, unmount,
    unmount_by_force,
};
pub use mount_table::{MountEntry, ecfs_mounts, find_mount_point};
pub use options::MountOptions;
pub use pulse::Pulse;
pub use query::{Answer, Query};
pub use sync_relay::{RelayError, SyncRelay};
