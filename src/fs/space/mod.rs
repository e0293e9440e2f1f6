//! Whether there is room for a change, and how room is made. A writer on a full pool waits for all of this,
//! so it lies below the facade. When to do the same work in the background is for `maintenance` to say.
//!
//! Each module below uses only those that are listed after it.

mod admission;

mod free;

mod compaction;

mod demotion;

mod reshaping;

mod victims;

mod mover;

mod evacuate;

mod reclaim;

mod gate;

mod checkpointer;

mod garbage;

mod headroom;

mod activity;

pub use activity::Activity;
pub use admission::{Admission, Remedies};
pub use checkpointer::Checkpointer;
pub use compaction::Compaction;
pub use demotion::{Demotion, Obstacle, Sweep};
pub use evacuate::Evacuator;
pub use free::FreeSpace;
pub use garbage::Garbage;
pub use gate::WriteGate;
pub use headroom::{Headroom, Urgency};
pub use mover::Mover;
pub use reclaim::Reclaimer;
pub use reshaping::{Aim, Reshaping};
pub use victims::{Effort, Finder};
