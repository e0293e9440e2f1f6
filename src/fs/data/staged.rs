//! Reads the staged bytes of a shared pool from their rows. A row that is damaged costs only its own bytes.

use std::ops::Range;

use twox_hash::XxHash3_64;

use crate::cipher::{Cipher, Purpose};
use crate::fs::FsError;
use crate::fs::namespace::schema::{self, Origin, PackId, Staged};
use crate::fs::namespace::{Namespace, slices};
use crate::meta::{Freshness, View};

pub const DAMAGED: FsError = FsError::Inconsistent("bytes that were staged in the database are damaged");

impl Staged {
    /// The row's plain bytes, or `None` if it is damaged.
    pub fn plain(&mut self, cipher: &Cipher) -> Option<&[u8]> {
        let is_sound = self.checksum.is_none_or(|checksum| checksum == XxHash3_64::oneshot(&self.bytes));
        cipher.decrypt(Purpose::Staged, &[], &mut self.bytes).filter(|_| is_sound)
    }

    /// The bytes to put into an object. A damaged row gives `None`, as the object's checksum would make the damage
    /// permanent; or zeros, once nothing uses it.
    pub fn for_storing(
        mut self,
        view: &dyn View,
        cipher: &Cipher,
        origin: Origin,
    ) -> Result<Option<Vec<u8>>, FsError> {
        let length = cipher.plain_length(self.bytes.len());
        match self.plain(cipher) {
            Some(plain) => Ok(Some(plain.into())),
            None => Ok(slices::in_use(view, origin, length as u64)?.is_empty().then(|| vec![0; length])),
        }
    }
}

/// Appends `range` of a staged pack to `out`. `None` if it is not staged any more.
pub fn read(
    namespace: &Namespace,
    cipher: &Cipher,
    (pack, range): (PackId, Range<usize>),
    out: &mut Vec<u8>,
) -> Result<Option<()>, FsError> {
    let (table, start) = (schema::staged_in(pack), range.start as u64);
    let rows = namespace.view_as(Freshness::Recent, |view| {
        let mut rows = Vec::from_iter(table.last_up_to(view, start)?);
        rows.extend(table.within(view, &(start + 1..range.end as u64))?);
        Ok::<_, FsError>(rows)
    })?;
    let Some(first) = rows.first().map(|(offset, _)| *offset as usize) else { return Ok(None) };
    let mut bytes = Vec::new();
    for (offset, mut row) in rows {
        let is_next = offset as usize == first + bytes.len();
        bytes.extend_from_slice(row.plain(cipher).filter(|_| is_next).ok_or(DAMAGED)?);
    }
    let skipped = range.start.checked_sub(first).ok_or(DAMAGED)?;
    out.extend_from_slice(bytes.get(skipped..range.end - first).ok_or(DAMAGED)?);
    Ok(Some(()))
}
