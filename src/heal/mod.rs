//! Finds damage, and brings objects back to their full margin. Needs the list of live objects, and no other
//! metadata.
//!
//! A sound archive is removed only after another of its index has been read back and verified.

mod auditor;
mod checker;
mod labels;
mod loss;
mod rebuilder;
mod reconstructor;
mod remains;
mod salvage;
mod staged;
mod stripe;

use crate::device::DeviceError;
use crate::ids::DeviceId;
use crate::object::ObjectError;

use auditor::audit_object;
pub use auditor::{Finding, scrub_object};
pub use checker::{Deferral, RepairPlan};
pub use labels::audit_labels;
pub use loss::{Damage, is_unreadable, rated_places};
pub use rebuilder::Rebuilder;
pub use reconstructor::{diagnose, repair};
pub use remains::read_verified;
pub use staged::clear_staging;
pub use stripe::audit_stripe;

/// A callback that is told how many more bytes of an object have been dealt with. It may sleep, and returns
/// whether to go on.
pub type Pace<'a> = dyn FnMut(u64) -> bool + 'a;

#[derive(Debug, thiserror::Error)]
pub enum HealError {
    #[error(transparent)]
    Source(#[from] ObjectError),
    #[error("device {0}: {1}")]
    Device(DeviceId, DeviceError),
    #[error("the archive on device {0} is damaged")]
    Damaged(DeviceId),
    #[error("it was told to stop")]
    Stopped,
}

fn keep_pace(pace: &mut Pace, bytes: usize) -> Result<(), HealError> {
    if pace(bytes as u64) { Ok(()) } else { Err(HealError::Stopped) }
}
