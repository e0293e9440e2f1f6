//! Kernel requests in, replies out, and the mounting itself.

mod access;
mod access_times;
mod adapter;
mod caller;
mod dispatch;
mod errno;
mod found;
mod inode_flags;
mod kernel_cache;
mod listing;
mod mount;
mod mount_table;
mod options;
mod parking;
mod patience;
mod query;
mod races;
mod set_id;
mod shared_memory;
mod sharing;
mod snapshot_adapter;
mod translate;

pub use adapter::TAKEN_XATTR;
pub use mount::{
    Connection, MountError, check_support, mount, mount_snapshot, register_umount_helper, remount, unmount,
};
pub use mount_table::{MountEntry, ecfs_mounts};
pub use options::MountOptions;
pub use query::{Answer, Query};
