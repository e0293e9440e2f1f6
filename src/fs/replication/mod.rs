//! Carries snapshots from one pool to another, as streams of plain files that know nothing of either pool.

mod apply;
mod receive;
mod send;
mod sharing;
pub mod stream;
mod unchanged;

pub use receive::{Copies, Received, Receiver, SnapshotCopy};
pub use send::{Sender, Sending};
pub use stream::StreamError;
