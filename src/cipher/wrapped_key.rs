//! The data key as the root record has it: encrypted under a key that Argon2id makes from a secret.

use argon2::{Algorithm, Argon2, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Cipher, KEY_BYTES, Purpose, Salt, random_bytes};
use crate::format::v1;
use crate::ids::PoolId;

/// Argon2's memory cost. Tiny in the simulation, which opens a pool thousands of times.
const MEMORY_KIB: u32 = if cfg!(any(test, fuzzing)) { 8 } else { 64 << 10 };
const PASSES: u32 = 3;

/// A passphrase, or the contents of a key file. A key file may be as easy to guess as a passphrase,
/// so both are treated alike.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secret(Zeroizing<Vec<u8>>);

#[derive(Clone, PartialEq)]
pub enum WrappedKey {
    Argon2id { salt: Salt, encrypted: Vec<u8> },
}

impl Secret {
    /// Line ends at the end do not count, as editors add and remove them. `None` if nothing else is left.
    pub fn new(bytes: Vec<u8>) -> Option<Self> {
        let mut bytes = Zeroizing::new(bytes);
        while bytes.pop_if(|last| matches!(last, b'\r' | b'\n')).is_some() {}
        (!bytes.is_empty()).then_some(Self(bytes))
    }

    fn stretched(&self, salt: &Salt) -> Cipher {
        let parameters =
            Params::new(MEMORY_KIB, PASSES, 1, Some(KEY_BYTES)).expect("the parameters are valid");
        let mut key = Zeroizing::new([0; KEY_BYTES]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, parameters)
            .hash_password_into(&self.0, salt, &mut key[..])
            .expect("a secret is far below 4 GiB, and 64 MiB of memory can be had");
        Cipher::with_key(*key)
    }
}

impl Cipher {
    /// `None` for a pool without encryption.
    pub fn wrapped(&self, secret: &Secret, pool: PoolId) -> Option<WrappedKey> {
        let (key, salt, mut encrypted) = (self.0.as_ref()?, random_bytes(), Vec::with_capacity(128));
        secret
            .stretched(&salt)
            .encrypt(Purpose::DataKey, &pool.0, &mut encrypted, |buffer| buffer.extend(&key[..]));
        Some(WrappedKey::Argon2id { salt, encrypted })
    }
}

impl From<WrappedKey> for v1::WrappedKey {
    fn from(WrappedKey::Argon2id { salt, encrypted }: WrappedKey) -> Self {
        Self::Argon2id { salt, sealed: encrypted }
    }
}

impl From<v1::WrappedKey> for WrappedKey {
    fn from(v1::WrappedKey::Argon2id { salt, sealed: encrypted }: v1::WrappedKey) -> Self {
        Self::Argon2id { salt, encrypted }
    }
}

impl WrappedKey {
    /// `None` if the secret is wrong.
    pub fn open(&self, secret: &Secret, pool: PoolId) -> Option<Cipher> {
        let Self::Argon2id { salt, encrypted } = self;
        let mut encrypted = Zeroizing::new(encrypted.clone());
        let key = secret.stretched(salt).decrypt(Purpose::DataKey, &pool.0, &mut encrypted)?;
        key.try_into().ok().map(Cipher::with_key)
    }
}
