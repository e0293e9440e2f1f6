//! Keeps a bucket usable at a quota that only its service knows.
//!
//! Space is freed only once a deletion is durable, which takes a PUT, and a full service may refuse every PUT.
//! So `reserve/` holds *ballast*: keys of zeros, which are deleted when a PUT is refused. The bucket then
//! counts as full until they have been put back. A PUT for which the ballast makes no room is not sent again
//! for a while.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::store::{ALWAYS, Store};
use crate::backoff::Backoff;
use crate::clock::since_boot;
use crate::device::{DeviceError, RESERVE_DIRECTORY};
use crate::locks::{Mutex, rank};

/// The first pieces are small, always wanted, and given up only for records.
const PIECES_FOR_RECORDS: u32 = 4;
const MIN_PIECE_BYTES: u64 = 64 << 10;
const MAX_PIECE_BYTES: u64 = 4 << 20;
/// As much as a mount may have accepted and not yet stored.
const MAX_BYTES: u64 = 256 << 20;
const MAX_PIECES: u32 = 100;
const SHARE_OF_USED: u64 = 16;
const SHARE_OF_CAPACITY: u64 = 64;
const RETRIES: Backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(300));

pub type SendPut<'a> = &'a dyn Fn() -> Result<(), DeviceError>;

/// Stores so many zeros under a path.
pub type Fill<'a> = &'a dyn Fn(&str, u64) -> Result<(), DeviceError>;

pub struct Ballast {
    store: Arc<Store>,
    max_bytes: u64,
    state: Mutex<State>,
    /// Held while pieces are added or shed, other than to make room for a PUT.
    tending: Mutex<(), rank::Reserve>,
}

struct State {
    /// `None` until the pieces have been listed.
    pieces: Option<BTreeSet<u32>>,
    is_spent: bool,
    refills: Backoff,
    /// The last PUT that was refused, for each `Load`.
    refusals: [Refusal; 2],
}

#[derive(Clone, Copy)]
enum Load {
    /// A marker, a root, a batch of the journal or an archive's mark.
    Record,
    Archive,
}

#[derive(Clone, Copy)]
struct Refusal {
    bytes: u64,
    retries: Backoff,
}

const NO_REFUSAL: Refusal = Refusal { bytes: 0, retries: RETRIES };

fn piece_bytes(piece: u32) -> u64 {
    (MIN_PIECE_BYTES << (piece / PIECES_FOR_RECORDS).min(u8::BITS)).min(MAX_PIECE_BYTES)
}

fn path_of(piece: u32) -> String {
    format!("{RESERVE_DIRECTORY}/{piece}")
}

impl Ballast {
    pub fn new(store: Arc<Store>, capacity: u64) -> Self {
        let state = State { pieces: None, is_spent: false, refills: RETRIES, refusals: [NO_REFUSAL; 2] };
        let max_bytes = MAX_BYTES.min(capacity / SHARE_OF_CAPACITY);
        Self { store, max_bytes, state: Mutex::new(state), tending: Mutex::default() }
    }

    pub fn bytes(&self) -> u64 {
        self.state.lock().pieces.iter().flatten().copied().map(piece_bytes).sum()
    }

    pub fn is_full(&self) -> bool {
        let (now, state) = (since_boot(), self.state.lock());
        state.is_spent || state.refusals.iter().any(|refusal| refusal.retries.is_waiting(now))
    }

    pub fn put_record(&self, bytes: u64, send: SendPut) -> Result<(), DeviceError> {
        self.put(Load::Record, bytes, send)
    }

    pub fn put_archive(&self, bytes: u64, send: SendPut) -> Result<(), DeviceError> {
        self.put(Load::Archive, bytes, send)
    }

    fn put(&self, load: Load, bytes: u64, send: SendPut) -> Result<(), DeviceError> {
        let last = self.state.lock().refusals[load as usize];
        if bytes >= last.bytes && last.retries.is_waiting(since_boot()) {
            return Err(DeviceError::Full);
        }
        let outcome = loop {
            match send() {
                Err(DeviceError::Full) if self.make_room(load, bytes)? => {}
                outcome => break outcome,
            }
        };
        let (now, refusal) = (since_boot(), &mut self.state.lock().refusals[load as usize]);
        match outcome {
            Ok(()) if bytes >= refusal.bytes => *refusal = NO_REFUSAL,
            Err(DeviceError::Full) => {
                refusal.bytes = bytes;
                refusal.retries.fail(now);
            }
            _ => {}
        }
        outcome
    }

    fn list(&self) -> Result<BTreeSet<u32>, DeviceError> {
        let keys = self.store.all_below(RESERVE_DIRECTORY)?;
        let is_piece = |piece: &u32, bytes| *piece < MAX_PIECES && bytes == piece_bytes(*piece);
        let pieces =
            keys.iter().filter_map(|key| key.name.parse().ok().filter(|piece| is_piece(piece, key.bytes)));
        let pieces = BTreeSet::from_iter(pieces);
        Ok(self.state.lock().pieces.insert(pieces).clone())
    }

    /// Ballast holds nothing, so deleting it needs no lease.
    fn shed(&self, pieces: &[u32]) -> Result<(), DeviceError> {
        self.state.lock().pieces.iter_mut().for_each(|held| held.retain(|piece| !pieces.contains(piece)));
        self.store.delete(pieces.iter().copied().map(path_of), ALWAYS)
    }

    /// Deletes pieces for a PUT of `bytes`, and returns whether it did. None is deleted for an archive that is
    /// far larger than the ballast.
    fn make_room(&self, load: Load, bytes: u64) -> Result<bool, DeviceError> {
        let (first, min_bytes) = match load {
            Load::Record => (0, 1),
            Load::Archive => (PIECES_FOR_RECORDS, bytes / 4),
        };
        let (mut chosen, mut freed) = (Vec::new(), 0);
        for &piece in self.list()?.range(first..).rev() {
            if freed <= bytes {
                chosen.push(piece);
                freed += piece_bytes(piece);
            }
        }
        let (now, mut state) = (since_boot(), self.state.lock());
        state.is_spent = true;
        if !state.refills.is_waiting(now) {
            state.refills.fail(now);
        }
        drop(state);
        if freed < min_bytes.max(1) { Ok(false) } else { self.shed(&chosen).map(|()| true) }
    }

    /// How many pieces a bucket with so many bytes of archives should have.
    fn wanted(&self, used_bytes: u64) -> u32 {
        let mut bytes = 0;
        let fits = |piece: &u32| {
            bytes += piece_bytes(*piece);
            bytes <= self.max_bytes && (*piece < PIECES_FOR_RECORDS || bytes <= used_bytes / SHARE_OF_USED)
        };
        (0..MAX_PIECES).take_while(fits).count() as u32
    }

    /// Adds the pieces that are lacking, until `budget_bytes` have been sent. A failure is retried later, and
    /// fails no caller.
    pub fn grow(&self, used_bytes: u64, budget_bytes: u64, fill: Fill) {
        let Some(_tending) = self.tending.try_lock() else { return };
        let (now, state) = (since_boot(), self.state.lock());
        let (known, is_waiting) = (state.pieces.clone(), state.refills.is_waiting(now));
        drop(state);
        let add = || {
            let (held, mut sent) = (known.map_or_else(|| self.list(), Ok)?, 0);
            for piece in (0..self.wanted(used_bytes)).filter(|piece| !held.contains(piece)) {
                if sent >= budget_bytes && piece >= PIECES_FOR_RECORDS {
                    return Ok(());
                }
                fill(&path_of(piece), piece_bytes(piece))?;
                self.state.lock().pieces.get_or_insert_default().insert(piece);
                sent += piece_bytes(piece);
            }
            let mut state = self.state.lock();
            (state.is_spent, state.refills) = (false, RETRIES);
            Ok::<_, DeviceError>(())
        };
        if !is_waiting && let Err(error) = add() {
            let (now, mut state) = (since_boot(), self.state.lock());
            state.is_spent |= matches!(error, DeviceError::Full);
            state.refills.fail(now);
        }
    }

    /// Puts some of the ballast back, if it has been spent and an attempt is due.
    pub fn refill(&self, used_bytes: u64, fill: Fill) {
        if self.state.lock().is_spent {
            self.grow(used_bytes, MAX_PIECE_BYTES, fill);
        }
    }

    /// After an archive has been deleted: lets what was refused be tried at once, and sheds what is far too much.
    pub fn note_freed(&self, used_bytes: u64) {
        let mut state = self.state.lock();
        (state.refills, state.refusals) = (RETRIES, [NO_REFUSAL; 2]);
        let known = state.pieces.clone();
        drop(state);
        let Some(_tending) = self.tending.try_lock() else { return };
        if let Ok(held) = known.map_or_else(|| self.list(), Ok) {
            // A piece that stays is found by the next mount.
            let _ =
                self.shed(&Vec::from_iter(held.range(self.wanted(used_bytes.saturating_mul(2))..).copied()));
        }
    }
}
