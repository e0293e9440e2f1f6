//! What this host knows of a pool apart from its devices: the pool file and the files beside it, the state
//! directory, key files, device locations, and Swift's `swift.conf`. All of it but the keys and secrets can
//! be made again.

mod error;
mod file;
mod file_edits;
pub mod given_up;
mod host;
mod key;
mod known_disks;
mod listen;
mod locations;
mod new_policy;
mod offline;
mod replace;
mod settings;
mod state;
mod swift;
mod temporary_index;
mod text;

pub use error::ConfigError;
pub use file::PoolFile;
pub use host::Host;
pub use key::{Key, KeyError};
pub use known_disks::KnownDisks;
pub use listen::ListenAddress;
pub use locations::{
    MAX_DEVICES, absolute_location, check_apart, check_key_file_outside, check_mount_point, check_writable,
    connect_with_retries, disk_of, find_named, hold_if, host_of, make_directories, resolve,
    shares_a_directory, space_for,
};
pub use new_policy::NewPolicy;
pub use offline::OfflineList;
pub use replace::replace_file;
pub use settings::JobSettings;
pub use state::{StateDirectory, holder_with};
pub use swift::{SwiftPolicy, read_swift_conf};
