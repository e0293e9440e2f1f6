//! A stored pack that has been read and verified, for copying slices out of it.
//!
//! A copy gets a checksum of its own, which would make a device's lie permanent. So nothing is
//! copied from an object until all of it has matched its checksum, or if part of it is lost, until
//! all that is left has been checked as far as it can be. Lost bytes are never copied.

use std::ops::Range;
use std::sync::Arc;

use super::loss::PackLoss;
use super::pieces::Pieces;
use super::{Base, Destination, WritePath};
use crate::archive::ObjectInfo;
use crate::cipher::Cipher;
use crate::fs::FsError;
use crate::fs::namespace::schema::{self, Origin, PackId};
use crate::fs::namespace::{Namespace, Transaction, slices};
use crate::heal::read_verified;
use crate::object::{Loan, ObjectError, ObjectStore, split};

/// How much of a pack is decoded at once. Slices are copied in the pack's order, so each window is decoded once.
const WINDOW_BYTES: usize = 1 << 20;

/// Opens stored packs, so that their bytes can be copied into new ones.
pub struct Copier {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    cipher: Cipher,
    write_path: Arc<dyn WritePath>,
}

impl Copier {
    pub fn new(base: &Base, write_path: Arc<dyn WritePath>) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            cipher: base.cipher.clone(),
            write_path,
        }
    }

    /// `None` if the pack is not in the catalog.
    pub fn unpack(&self, pack: PackId) -> Result<Option<Unpacked<'_>>, FsError> {
        let Some(pieces) = self.namespace.view(|view| Pieces::load(view, pack))? else { return Ok(None) };
        self.objects.look_for(&pieces.stored.object);
        let _room = self.objects.borrow_room_for(&pieces.stored.object);
        let checked = read_verified(&self.objects, &pieces.stored.object);
        if checked.is_err() && self.namespace.view(|view| schema::objects().get(view, &pack))?.is_none() {
            return Ok(None);
        }
        let (segments, damage) = checked?;
        let loss = damage.map(|damage| PackLoss::new(&pieces, &damage)).unwrap_or_default();
        Ok(Some(Unpacked { copier: self, pack, pieces, segments, window: None, loss, _room }))
    }
}

pub struct Unpacked<'a> {
    copier: &'a Copier,
    pack: PackId,
    pieces: Pieces,
    segments: Vec<Vec<u8>>,
    window: Option<(usize, Vec<u8>)>,
    /// Which of the pack's plain bytes are lost, or have no parity left.
    pub loss: PackLoss,
    _room: Loan<'a>,
}

impl Unpacked<'_> {
    pub fn object(&self) -> &ObjectInfo {
        &self.pieces.stored.object
    }

    /// Moves the bytes from `origin` on to `destination`, as far as they are in use, in
    /// this pack and not lost. `admit` is asked before each part.
    pub fn relocate(
        &mut self,
        origin: Origin,
        length: u64,
        destination: impl Into<Destination> + Copy,
        admit: &dyn Fn(usize) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let (copier, from) = (self.copier, self.pack);
        for (origin, slice) in copier.namespace.view(|view| slices::in_use(view, origin, length))? {
            if slice.pack == from {
                self.copy(slice.range(), destination, admit, move |transaction, part, to| {
                    slices::relocate(transaction, origin.skip(part.start), part.end - part.start, from, to)
                })?;
            }
        }
        Ok(())
    }

    /// Appends what is not lost of `range` to `destination`, in parts. `refer` is told where in the
    /// range each part lies, and where its copy is.
    pub fn copy(
        &mut self,
        range: Range<usize>,
        destination: impl Into<Destination> + Copy,
        admit: &dyn Fn(usize) -> Result<(), FsError>,
        refer: impl Fn(&mut Transaction, Range<u64>, Origin) -> Result<(), FsError> + Copy + Send + Sync + 'static,
    ) -> Result<(), FsError> {
        let (copier, readable) = (self.copier, self.loss.lost.outside(range.clone()));
        for (number, part) in readable.into_iter().flat_map(|run| split(run, WINDOW_BYTES)) {
            let start = (number * WINDOW_BYTES + part.start - range.start) as u64;
            let bytes = self
                .window(number)?
                .get(part)
                .ok_or(FsError::Inconsistent("a slice lies beyond its pack"))?;
            let part = start..start + bytes.len() as u64;
            admit(bytes.len())?;
            copier.write_path.copy(
                destination.into(),
                bytes,
                vec![Box::new(move |transaction, to| refer(transaction, part.clone(), to))],
            )?;
        }
        Ok(())
    }

    fn window(&mut self, number: usize) -> Result<&[u8], FsError> {
        let (object, length) = (self.pieces.stored.object, self.pieces.stored.length as usize);
        let decode = || {
            let range = length.min(number * WINDOW_BYTES)..length.min((number + 1) * WINDOW_BYTES);
            let mut plain = Vec::new();
            for run in self.loss.lost.outside(range.clone()) {
                let mut stored = Vec::new();
                for (segment, part) in
                    split(self.pieces.stored_range(&run), object.layout.segment_size.bytes())
                {
                    stored.extend_from_slice(self.segments.get(segment)?.get(part)?);
                }
                plain.resize(run.start - range.start, 0);
                self.pieces.decode(&self.copier.cipher, &run, &mut stored, &mut plain)?;
            }
            Some((number, plain))
        };
        let window = self.window.take().filter(|(held, _)| *held == number).or_else(decode);
        Ok(&self.window.insert(window.ok_or(ObjectError::WrongChecksum(object.id))?).1)
    }
}
