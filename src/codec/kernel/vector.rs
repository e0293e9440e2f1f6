//! Moves bytes in and out of registers, at any alignment. Every access is checked against its slice.

#![allow(unsafe_code)]

/// A register's worth of bytes.
///
/// # Safety
///
/// The type must have no padding, and every bit pattern must be a value of it.
pub unsafe trait Vector: Copy {
    const BYTES: usize = size_of::<Self>();

    /// Reads from the start of `bytes`.
    #[inline(always)]
    fn load(bytes: &[u8]) -> Self {
        assert!(bytes.len() >= Self::BYTES);
        // SAFETY: the bytes are in bounds, any bytes are a value, and `Unaligned` needs no alignment.
        unsafe { (*bytes.as_ptr().cast::<Unaligned<Self>>()).0 }
    }

    /// Writes to the start of `bytes`.
    #[inline(always)]
    fn store(self, bytes: &mut [u8]) {
        assert!(bytes.len() >= Self::BYTES);
        // SAFETY: the bytes are in bounds, `self` has no padding, and `Unaligned` needs no alignment.
        unsafe { (*bytes.as_mut_ptr().cast::<Unaligned<Self>>()).0 = self }
    }

    #[inline(always)]
    fn zero() -> Self {
        Self::load(&[0; 64])
    }
}

/// Stands in for `read_unaligned`, whose debug checks would cost more than the arithmetic.
#[repr(C, packed)]
struct Unaligned<V>(V);

// SAFETY: an integer is plain bytes.
unsafe impl Vector for u64 {}
