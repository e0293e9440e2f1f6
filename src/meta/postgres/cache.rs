//! What a mount remembers of the rows, and how far it may rely on that without asking.
//!
//! Each answer from the database has a *version*, which grows with the other mounts' commits. Rows from an earlier
//! version are only good guesses. This mount's own commits are applied to whatever is remembered.
//!
//! An answer also tells whether any other mount has given *notice* that it changes what users see. If none has,
//! those rows stay as they are for `QUIET` from when the question was sent, as a mount waits longer after its notice.

use std::collections::VecDeque;
use std::time::Duration;

use super::END_OF_KEYS;
use super::known_rows::{KnownRows, Stretch};
use super::raw_connection::{Instance, Standing};
use crate::clock::since_boot;
use crate::fence;
use crate::locks::Mutex;
use crate::meta::{Changes, Direction, Freshness};

pub const QUIET: Duration = Duration::from_millis(250);
/// How long a mount waits after its notice. What it has beyond `QUIET` allows for clocks that differ in their
/// rates, and for the time that a name takes to reach the kernel.
pub const NOTICE: Duration = Duration::from_millis(320);
const RECENT: Duration = Duration::from_millis(500);
/// The cache is tiny in the simulation, which has few rows.
const MAX_BYTES: usize = if cfg!(test) { 48 << 10 } else { 32 << 20 };
/// How many of this mount's commits an answer may be overtaken by, and still be used.
const MAX_LANDED: usize = 8;

/// Rows that were read on one basis are of one state.
#[derive(Clone, Copy, PartialEq)]
pub struct Basis {
    pub version: u64,
    /// Grows when this mount's own rows have changed in a way that transactions could not foresee.
    era: u64,
}

pub struct Cache {
    epoch: u32,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    rows: KnownRows,
    instance: Instance,
    version: u64,
    era: u64,
    /// `version` has all that was committed before this time since the boot.
    heard: Duration,
    quiet_until: Duration,
    /// When the last read that went past the cache ended.
    passed: Duration,
    /// The number of this mount's last commit that the rows show.
    own: u64,
    /// A commit that has been sent and may have landed, with its number.
    flight: Option<(u64, Changes)>,
    /// The last commits, oldest first, each with the number of the one before it.
    landed: VecDeque<(u64, Changes)>,
}

impl State {
    fn forget(&mut self) {
        (self.rows, self.era) = (KnownRows::default(), self.era + 1);
        self.landed.clear();
    }

    fn make_room(&mut self) {
        if self.rows.memory_bytes() > MAX_BYTES {
            self.rows = KnownRows::default();
        }
    }

    fn reach_own(&mut self, number: u64) {
        match self.flight.take_if(|(flying, _)| *flying == number) {
            _ if number <= self.own => return,
            Some((_, changes)) => {
                self.make_room();
                self.rows.apply(&changes, (&[], END_OF_KEYS), self.version);
                self.landed.push_back((self.own, changes));
                self.landed.drain(..self.landed.len().saturating_sub(MAX_LANDED));
            }
            None => self.forget(),
        }
        self.own = number;
    }
}

impl Cache {
    pub fn new(epoch: u32) -> Self {
        Self { epoch, state: Mutex::default() }
    }

    /// Takes in the answer to a question that was `sent` at that time since the boot, and the rows that it has shown.
    pub fn hear<'a>(
        &self,
        standing: &Standing,
        sent: Duration,
        stretches: impl IntoIterator<Item = &'a Stretch>,
    ) {
        let (Some(version), Some(own)) = (standing.version(self.epoch), standing.mounts.get(&self.epoch))
        else {
            return;
        };
        let state = &mut *self.state.lock();
        if state.instance != standing.instance {
            state.forget();
            state.instance = standing.instance.clone();
        }
        state.reach_own(own.committed);
        (state.version, state.heard) = (state.version.max(version), state.heard.max(sent));
        if standing.is_quiet(self.epoch) {
            state.quiet_until = state.quiet_until.max(sent + QUIET);
        }
        let first_missed = match state.landed.iter().position(|(before, _)| *before == own.committed) {
            Some(position) => position,
            None if own.committed == state.own => state.landed.len(),
            None => return,
        };
        state.make_room();
        for stretch in stretches {
            state.rows.enter(stretch, version);
            for (_, missed) in state.landed.range(first_missed..) {
                state.rows.apply(missed, (&stretch.start, &stretch.end), version);
            }
        }
    }

    /// See `KnownRows::get`.
    pub fn get(&self, key: &[u8]) -> Option<(Option<Vec<u8>>, Basis)> {
        let state = self.state.lock();
        let (value, version) = state.rows.get(key)?;
        Some((value.map(<[u8]>::to_vec), Basis { version, era: state.era }))
    }

    /// See `KnownRows::page`.
    pub fn page(
        &self,
        range: (&[u8], &[u8]),
        direction: Direction,
        limit: usize,
    ) -> Option<(Stretch, Basis)> {
        let state = self.state.lock();
        state
            .rows
            .page(range, direction, limit)
            .map(|(page, version)| (page, Basis { version, era: state.era }))
    }

    pub fn basis(&self) -> Basis {
        let state = self.state.lock();
        Basis { version: state.version, era: state.era }
    }

    /// Whether a read that `started` at that time since the boot may give these rows.
    pub fn confirms<'a>(
        &self,
        mut seen: impl Iterator<Item = &'a Stretch>,
        freshness: Freshness,
        started: Duration,
    ) -> bool {
        let state = self.state.lock();
        let is_fresh = match freshness {
            // Asking again halfway through `QUIET` keeps the names in the kernel's cache from expiring all
            // the time.
            Freshness::AsUsersSee => state.heard >= started || state.quiet_until > started + QUIET / 2,
            Freshness::Recent => state.heard + RECENT >= started && state.heard >= state.passed,
            Freshness::Rough => state.heard + RECENT >= started,
        };
        // Another host may already have seen a commit whose answer is still on its way.
        let flight = state.flight.as_ref().filter(|_| fence::stands("commit in flight"));
        let is_in_flight = |stretch: &Stretch| {
            flight.is_some_and(|(_, changes)| changes.range(&stretch.start, &stretch.end).next().is_some())
        };
        is_fresh && seen.all(|stretch| state.rows.agrees(stretch, state.version) && !is_in_flight(stretch))
    }

    /// Notes that a read may have seen a later state than the cache has.
    pub fn note_passed(&self) {
        self.state.lock().passed = since_boot();
    }

    /// The time since the boot until which no other mount changes what users see.
    pub fn quiet_until(&self) -> Duration {
        self.state.lock().quiet_until
    }

    /// Whether the last answer showed no other mount's notice.
    pub fn was_quiet(&self) -> bool {
        let state = self.state.lock();
        state.quiet_until >= state.heard + QUIET
    }

    /// Takes in an answer that showed the same version, and no other mount's notice.
    pub fn hear_nothing_new(&self, sent: Duration) {
        let state = &mut *self.state.lock();
        (state.heard, state.quiet_until) = (state.heard.max(sent), state.quiet_until.max(sent + QUIET));
    }

    /// To be called before a commit is sent. `note_landed`, `note_refused` or `start_over` must follow.
    pub fn note_sent(&self, number: u64, changes: &Changes) {
        self.state.lock().flight = Some((number, changes.clone()));
    }

    pub fn note_landed(&self, number: u64) {
        self.state.lock().reach_own(number);
    }

    pub fn note_refused(&self, number: u64) {
        self.state.lock().flight.take_if(|(flying, _)| *flying == number);
    }

    /// Forgets all rows, after a commit that has ended without an answer that the cache could use.
    /// `committed` is the number of the last commit that landed.
    pub fn start_over(&self, number: u64, committed: u64) {
        let state = &mut *self.state.lock();
        state.flight.take_if(|(flying, _)| *flying == number);
        state.forget();
        state.own = state.own.max(committed);
    }
}
