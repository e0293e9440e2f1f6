//! Who holds a served device: one process the whole of it, mounts that share a database, or repairing nodes a
//! partition each.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use twox_hash::XxHash3_64;

use super::changes::Files;
use crate::clock::since_boot;
use crate::device::Device;
use crate::device::node::Scope;
use crate::device::node::wire::{Fault, LEASE};
use crate::fence;
use crate::locks::{Mutex, rank};

const MAX_SESSIONS: usize = 64;
const REMEMBERED_CHANGES: usize = 4096;

/// Tells a node's connections apart.
pub type ConnectionId = u64;

type Outcome = Arc<Mutex<Option<Result<(), Fault>>, rank::NodeChange>>;

pub struct Session {
    pub id: u64,
    holder: u64,
    pub scope: Scope,
    epoch: AtomicU32,
    /// When the session was last renewed, and over which connection. `None` once that connection has closed.
    renewed: Mutex<Option<(Duration, ConnectionId)>>,
    pub device: Arc<dyn Device>,
    pub files: Files,
    /// The outcomes of recent changes, by their number.
    outcomes: Mutex<BTreeMap<u64, Outcome>>,
}

/// A session whose lease has run out stays good until another needs its place.
#[derive(Default)]
pub struct Sessions(Mutex<Vec<Arc<Session>>, rank::Sessions>);

impl Session {
    pub fn new(holder: u64, scope: Scope, device: Arc<dyn Device>) -> Self {
        // Random, so that no id from before a restart is taken for a new one.
        let id = XxHash3_64::oneshot(&crate::cipher::random_bytes());
        let (epoch, renewed) = (AtomicU32::new(0), Mutex::default());
        Self {
            id,
            holder,
            scope,
            epoch,
            renewed,
            device,
            files: Files::default(),
            outcomes: Mutex::default(),
        }
    }

    pub fn renew(&self, connection: ConnectionId, epoch: u32) {
        let now = since_boot();
        *self.renewed.lock() = Some((now, connection));
        self.epoch.store(epoch, Ordering::Relaxed);
    }

    fn is_live(&self) -> bool {
        let renewed = *self.renewed.lock();
        renewed.is_some_and(|(when, _)| since_boot() < when + LEASE)
    }

    fn is_of_a_mount(&self) -> bool {
        !matches!(self.scope, Scope::Partition(..))
    }

    fn overlaps(&self, other: &Self) -> bool {
        match (self.scope, other.scope) {
            (Scope::Shared, Scope::Shared) => self.holder == other.holder,
            (ours @ Scope::Partition(..), theirs @ Scope::Partition(..)) => ours == theirs,
            _ => true,
        }
    }

    fn yields_to(&self, new: &Self) -> bool {
        let is_earlier_writer =
            (1..new.epoch.load(Ordering::Relaxed)).contains(&self.epoch.load(Ordering::Relaxed));
        let is_outranked = new.is_of_a_mount() && (!self.is_of_a_mount() || is_earlier_writer);
        !self.is_live() || self.holder == new.holder || is_outranked || !fence::stands("lease")
    }

    /// Makes a change at most once. A repeat of its `number` gets the first outcome.
    pub fn once(&self, number: u64, change: impl FnOnce() -> Result<(), Fault>) -> Result<(), Fault> {
        if !fence::stands("change numbers") {
            return change();
        }
        let mut outcomes = self.outcomes.lock();
        if outcomes.len() >= REMEMBERED_CHANGES && !outcomes.contains_key(&number) {
            if outcomes.first_key_value().is_some_and(|(oldest, _)| number < *oldest) {
                return Err(Fault::refused("that change is too old to tell whether it was made"));
            }
            outcomes.pop_first();
        }
        let outcome = outcomes.entry(number).or_default().clone();
        drop(outcomes);
        outcome.lock().get_or_insert_with(change).clone()
    }
}

impl Sessions {
    pub fn find(&self, id: u64) -> Result<Arc<Session>, Fault> {
        self.0.lock().iter().find(|session| session.id == id).cloned().ok_or(Fault::SessionEnded)
    }

    pub fn is_held_whole(&self) -> bool {
        self.0.lock().iter().any(|session| session.is_of_a_mount() && session.is_live())
    }

    pub fn check_room_for(&self, new: &Session) -> Result<(), Fault> {
        let sessions = self.0.lock();
        let is_in_the_way = |session: &Arc<Session>| session.overlaps(new) && !session.yields_to(new);
        let beside = sessions.iter().filter(|session| session.is_live() && !session.overlaps(new)).count();
        if sessions.iter().any(is_in_the_way) || beside >= MAX_SESSIONS { Err(Fault::InUse) } else { Ok(()) }
    }

    /// Adds a session, and ends those that overlap it or have lapsed. They are returned for the caller to
    /// drop, as closing their files may wait for the disk.
    pub fn admit(&self, new: Arc<Session>) -> Vec<Arc<Session>> {
        let mut sessions = self.0.lock();
        let ends = |session: &mut Arc<Session>| {
            (session.overlaps(&new) || !session.is_live()) && fence::stands("session end")
        };
        let ended = sessions.extract_if(.., ends).collect();
        debug_assert!(
            !sessions.iter().any(|session| session.overlaps(&new)) || !fence::stands("session end"),
            "two sessions hold the same files"
        );
        sessions.push(new);
        ended
    }

    pub fn end_all(&self) -> Vec<Arc<Session>> {
        std::mem::take(&mut self.0.lock())
    }

    pub fn note_closed(&self, connection: ConnectionId) {
        for session in self.0.lock().iter() {
            session.renewed.lock().take_if(|(_, renewer)| *renewer == connection);
        }
    }
}
