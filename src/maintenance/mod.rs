//! Background work.

mod collector;
mod compactor;
mod defragmenter;
mod migrator;
mod snapshot_timer;
mod tidier;
mod watcher;

pub use collector::{Collected, FullCollector};
#[cfg(test)]
pub use defragmenter::Defragmenter;
pub use migrator::{PolicyChanged, PolicyChanges};
pub use snapshot_timer::SnapshotTimer;
pub use tidier::Tidier;
pub use watcher::DeviceWatcher;
