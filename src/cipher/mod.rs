//! Encryption and authentication, with AES-256-GCM.
//!
//! The data key encrypts nothing itself. Each pack, batch and checkpoint draws a random 256-bit salt, and HKDF
//! makes a key from that salt, under which the pieces are numbered from zero. So no stored counter is involved,
//! and neither a crash nor a rollback can make a nonce repeat.

mod wrapped_key;

use std::sync::Arc;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce};
use ring::hkdf::{HKDF_SHA256, Prk};
use ring::rand::SystemRandom;
use zeroize::Zeroizing;

pub use wrapped_key::{Secret, WrappedKey};

pub const TAG_BYTES: usize = 16;
const KEY_BYTES: usize = 32;

pub type Salt = [u8; 32];

/// What is encrypted for one purpose cannot be decrypted for another. The numbers are stored.
#[derive(Clone, Copy)]
pub enum Purpose {
    Pack = 1,
    Journal = 2,
    Checkpoint = 3,
    Root = 4,
    DataKey = 5,
    Staged = 6,
}

/// A pool's data key. The default has no key and changes no byte, for a pool without encryption.
#[derive(Clone, Default)]
pub struct Cipher(Option<Arc<Zeroizing<[u8; KEY_BYTES]>>>);

/// The key of one salt.
pub struct Subkey(LessSafeKey);

pub fn random_bytes() -> [u8; 32] {
    ring::rand::generate(&SystemRandom::new()).expect("the kernel gives random bytes").expose()
}

fn nonce(piece: usize) -> Nonce {
    let mut bytes = [0; NONCE_LEN];
    bytes[..8].copy_from_slice(&(piece as u64).to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl Cipher {
    pub fn generate() -> Self {
        Self::with_key(random_bytes())
    }

    fn with_key(key: [u8; KEY_BYTES]) -> Self {
        Self(Some(Arc::new(Zeroizing::new(key))))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// How much `decrypt` leaves of a message of this length.
    pub fn plain_length(&self, length: usize) -> usize {
        length.saturating_sub(if self.is_on() { size_of::<Salt>() + TAG_BYTES } else { 0 })
    }

    /// Draws a salt and derives its key. Only such a key may encrypt, so that no nonce repeats.
    pub fn fresh_subkey(&self, purpose: Purpose) -> Option<(Salt, Subkey)> {
        let salt = self.is_on().then(random_bytes)?;
        Some((salt, self.subkey(purpose, &salt)?))
    }

    /// The key that decrypts what was encrypted under `salt`.
    pub fn subkey(&self, purpose: Purpose, salt: &Salt) -> Option<Subkey> {
        let key = Prk::new_less_safe(HKDF_SHA256, &self.0.as_ref()?[..]);
        let info: [&[u8]; 3] = [b"ecfs", &[purpose as u8], salt];
        let derived = key.expand(&info, &AES_256_GCM).expect("one key is far below what HKDF can give");
        Some(Subkey(LessSafeKey::new(derived.into())))
    }

    /// Appends what `fill` appends, encrypted as one message that decrypts only with the same `context`.
    pub fn encrypt(
        &self,
        purpose: Purpose,
        context: &[u8],
        buffer: &mut Vec<u8>,
        fill: impl FnOnce(&mut Vec<u8>),
    ) {
        let Some((salt, subkey)) = self.fresh_subkey(purpose) else { return fill(buffer) };
        buffer.extend(salt);
        let start = buffer.len();
        fill(buffer);
        subkey.encrypt(0, context, buffer, start);
    }

    /// `None` unless the message is authentic.
    pub fn decrypt<'a>(&self, purpose: Purpose, context: &[u8], message: &'a mut [u8]) -> Option<&'a [u8]> {
        if !self.is_on() {
            return Some(message);
        }
        let (salt, encrypted) = message.split_first_chunk_mut()?;
        self.subkey(purpose, salt)?.decrypt(0, context, encrypted)
    }
}

impl Subkey {
    /// Encrypts the buffer from `start` on, and appends the tag. No piece may be encrypted twice.
    pub fn encrypt(&self, piece: usize, context: &[u8], buffer: &mut Vec<u8>, start: usize) {
        let tag = self.0.seal_in_place_separate_tag(nonce(piece), Aad::from(context), &mut buffer[start..]);
        buffer.extend_from_slice(tag.expect("a piece is far below the cipher's limit").as_ref());
    }

    pub fn decrypt<'a>(&self, piece: usize, context: &[u8], encrypted: &'a mut [u8]) -> Option<&'a [u8]> {
        self.0.open_in_place(nonce(piece), Aad::from(context), encrypted).ok().map(|plain| &*plain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encrypted(cipher: &Cipher) -> Vec<u8> {
        let mut message = Vec::new();
        cipher.encrypt(Purpose::Journal, b"place", &mut message, |buffer| buffer.extend(b"the plain text"));
        message
    }

    #[test]
    fn a_message_opens_only_unchanged_with_its_key_purpose_and_context() {
        let cipher = Cipher::generate();
        let message = encrypted(&cipher);
        assert_eq!(
            cipher.decrypt(Purpose::Journal, b"place", &mut message.clone()),
            Some(&b"the plain text"[..])
        );
        assert_eq!(Cipher::generate().decrypt(Purpose::Journal, b"place", &mut message.clone()), None);
        assert_eq!(cipher.decrypt(Purpose::Checkpoint, b"place", &mut message.clone()), None);
        assert_eq!(cipher.decrypt(Purpose::Journal, b"other", &mut message.clone()), None);
        for position in 0..message.len() {
            let mut changed = message.clone();
            changed[position] ^= 1;
            assert_eq!(cipher.decrypt(Purpose::Journal, b"place", &mut changed), None);
            assert_eq!(cipher.decrypt(Purpose::Journal, b"place", &mut message.clone()[..position]), None);
        }
    }

    #[test]
    fn the_same_key_in_the_same_state_never_gives_the_same_key_stream() {
        let texts =
            (0..1000).map(|_| encrypted(&Cipher::with_key([7; KEY_BYTES]))[size_of::<Salt>()..].to_vec());
        assert_eq!(texts.collect::<std::collections::BTreeSet<_>>().len(), 1000);
    }
}
