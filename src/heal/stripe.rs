//! Audits one stripe: the same block of every archive of an object.
//!
//! A device can give a wrong block a valid checksum, but cannot make it fit the other devices' blocks.

use super::auditor::{intact, read_all};
use super::{Finding, HealError, Pace, audit_object};
use crate::archive::{BLOCK_BYTES, FRAMED_BLOCK_BYTES, ObjectInfo};
use crate::codec::Verdict;
use crate::device::DeviceError;
use crate::object::{Audit, ObjectError, ObjectStore};

/// Audits the stripe with the object's byte at `offset`. Returns `None` if all is well. Else the
/// whole object has been audited, which confirms whom to blame, and these are its findings.
pub fn audit_stripe(
    store: &ObjectStore,
    object: &ObjectInfo,
    offset: usize,
    pace: &mut Pace,
) -> Result<Option<Vec<Finding>>, HealError> {
    let (segment, within) =
        (offset / object.layout.segment_size.bytes(), offset % object.layout.segment_size.bytes());
    let block = within % object.fragment_length(segment) / BLOCK_BYTES;
    let length = (object.fragment_length(segment) - block * BLOCK_BYTES).min(BLOCK_BYTES);
    let position = object.layout.fragment_position(segment) + (block * FRAMED_BLOCK_BYTES) as u64;
    let mut places = store.devices.online_places(object.id);
    places.retain(|place| place.is_sound() && usize::from(place.name.index) < object.layout.scheme.width());
    let answers = read_all(store, &places, position, length).map_err(ObjectError::Format)?;

    let is_damaged = answers.iter().any(|answer| match answer {
        Ok(blocks) => !blocks.all_valid(),
        Err(error) => matches!(error, DeviceError::Io(_)),
    });
    if is_damaged
        || object.layout.codec().locate_errors(&intact(&places, &answers)) != Verdict::Wrong([].into())
    {
        return audit_object(store, object, pace).map(Some);
    }
    for (place, _) in places.iter().zip(&answers).filter(|(_, answer)| answer.is_ok()) {
        store.devices.reputations.note_audit(place.device, Audit::Passed);
    }
    Ok(None)
}
