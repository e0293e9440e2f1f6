//! Bytes that start on a page boundary in memory, as I/O past the kernel's cache needs.

use std::ops::{Deref, DerefMut};

/// Positions, lengths and addresses that are multiples of this suit every common disk.
pub const ALIGNMENT: usize = 4096;

#[derive(Default)]
pub struct Aligned {
    padded: Vec<u8>,
    start: usize,
}

impl Aligned {
    pub fn with_capacity(capacity: usize) -> Self {
        let mut padded = Vec::<u8>::with_capacity(capacity + ALIGNMENT);
        let start = padded.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        padded.resize(start, 0);
        Self { padded, start }
    }

    /// `bytes`, and then zeros up to `length`.
    pub fn padded(bytes: &[u8], length: usize) -> Self {
        let mut aligned = Self::with_capacity(length.max(bytes.len()));
        aligned.extend(bytes);
        aligned.padded.resize(aligned.start + length, 0);
        aligned
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        self.padded.extend_from_slice(bytes);
    }

    pub fn reserve(&mut self, more: usize) {
        if self.padded.capacity() - self.padded.len() < more {
            let mut larger = Self::with_capacity(self.len() + more.max(self.len()));
            larger.padded.extend_from_slice(self);
            *self = larger;
        }
    }

    pub fn truncate(&mut self, length: usize) {
        self.padded.truncate(self.start + length);
    }

    /// The vector, and where in it the bytes start.
    pub fn into_parts(self) -> (Vec<u8>, usize) {
        (self.padded, self.start)
    }
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.padded[self.start..]
    }
}

impl DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.padded[self.start..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_stays_aligned_as_it_grows() {
        let (mut aligned, mut expected) = (Aligned::default(), Vec::new());
        for length in 1..200 {
            let bytes = vec![length as u8; length * 37];
            aligned.extend(&bytes);
            expected.extend(bytes);
            assert!(aligned.as_ptr().addr().is_multiple_of(ALIGNMENT) && *aligned == expected);
        }
    }
}
