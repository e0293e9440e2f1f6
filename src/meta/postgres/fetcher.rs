//! Reads through the cache: fetches what it lacks, with the rows around that, and has guesses confirmed.

use std::cell::{Cell, OnceCell};
use std::sync::Arc;

use super::cache::{Basis, Cache};
use super::known_rows::{KnownRows, Stretch, after};
use super::observed::{Observations, Observer};
use super::session::Session;
use super::statement::Statement;
use super::value::{Row, column};
use super::{DatabaseError, END_OF_KEYS};
use crate::clock::since_boot;
use crate::meta::{Direction, Freshness, Key, MetaError, View, Visitor};

/// Neighbours are often wanted next, and a gap shows that the numbers in it are free. The simulation fetches
/// only a few.
const ROWS_AROUND: usize = if cfg!(test) { 3 } else { 48 };
const MAX_ROWS_AHEAD: usize = 2048;
const BYTES_AROUND: i64 = 64 << 10;
/// Most scans want one row.
const FIRST_PAGE_ROWS: usize = 4;
/// After so many wrong guesses, a read gets a transaction of its own.
const MAX_RUNS: usize = 3;

struct Wanted<'a> {
    range: (&'a [u8], &'a [u8]),
    direction: Direction,
    limit: usize,
}

pub struct Fetcher {
    session: Arc<Session>,
    cache: Arc<Cache>,
}

/// The rows as the cache has them, which need not be of one state.
pub struct Guesses<'a> {
    fetcher: &'a Fetcher,
    /// The basis of the rows that were read. `None` once they have had more than one.
    basis: Cell<Option<Basis>>,
    /// The first failure is the answer to every later fetch.
    failure: OnceCell<DatabaseError>,
}

impl Fetcher {
    pub fn new(session: &Arc<Session>, cache: &Arc<Cache>) -> Self {
        Self { session: session.clone(), cache: cache.clone() }
    }

    pub fn guesses(&self) -> Guesses<'_> {
        Guesses { fetcher: self, basis: Some(self.cache.basis()).into(), failure: OnceCell::new() }
    }

    /// Returns whether the last run of `body` saw one state that is fresh enough.
    pub fn read(&self, freshness: Freshness, body: &mut dyn FnMut(&dyn View)) -> Result<bool, DatabaseError> {
        self.session.check_lease()?;
        let (started, mut fetched) = (since_boot(), KnownRows::default());
        for _ in 0..MAX_RUNS {
            let guesses = self.guesses();
            let observer = Observer::new(&guesses);
            body(&observer);
            let seen = observer.finish();
            guesses.finish()?;
            let Some(seen) = seen else { break };
            let agrees = |fetched: &KnownRows| seen.iter().all(|stretch| fetched.agrees(stretch, 0));
            if self.cache.confirms(seen.iter(), freshness, started) || agrees(&fetched) {
                return Ok(true);
            }
            fetched = KnownRows::default();
            self.fetch_again(&seen)?.iter().for_each(|stretch| fetched.enter(stretch, 0));
            if agrees(&fetched) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn fetch_again(&self, seen: &Observations) -> Result<Vec<Stretch>, DatabaseError> {
        let wanted = seen.iter().map(|Stretch { start, end, rows }| Wanted {
            range: (start, end),
            direction: Direction::Ascending,
            limit: 2 * rows.len() + ROWS_AROUND,
        });
        self.fetch(&Vec::from_iter(wanted), i64::MAX)
    }

    /// Fetches the rows on both sides of the key at which a scan begins, within that key's table unless the
    /// scan goes further.
    fn fetch_around(
        &self,
        (start, end): (&[u8], &[u8]),
        direction: Direction,
        limit: usize,
    ) -> Result<Stretch, DatabaseError> {
        let table = &start[..start.len().min(1)];
        let next_table = table.first().and_then(|letter| letter.checked_add(1)).map(|letter| [letter]);
        let top = end.max(next_table.as_ref().map_or(END_OF_KEYS, |letter| &letter[..]));
        let is_ascending = direction == Direction::Ascending;
        let edge = if is_ascending { start } else { end };
        let side = |range, way| Wanted {
            range,
            direction: way,
            limit: if way == direction { limit } else { ROWS_AROUND },
        };
        let mut sides =
            vec![side((edge, top), Direction::Ascending), side((table, edge), Direction::Descending)];
        sides.rotate_left((!is_ascending).into());
        sides.retain(|side| side.range.0 < side.range.1);
        let max_bytes = BYTES_AROUND * (limit / ROWS_AROUND).max(1) as i64;
        self.fetch(&sides, max_bytes)?.into_iter().next().ok_or(DatabaseError::Damaged)
    }

    fn fetch(&self, wanted: &[Wanted], max_bytes: i64) -> Result<Vec<Stretch>, DatabaseError> {
        let (starts, ends): (Vec<_>, Vec<_>) =
            wanted.iter().map(|one| (one.range.0.to_vec(), one.range.1.to_vec())).unzip();
        let limit = |one: &Wanted| {
            if one.direction == Direction::Ascending { one.limit as i64 } else { -(one.limit as i64) }
        };
        let parameters =
            [starts.into(), ends.into(), Vec::from_iter(wanted.iter().map(limit)).into(), max_bytes.into()];
        self.session.with_retries(|connection, _| {
            let sent = since_boot();
            let (standing, answer) = connection.call(Statement::Fetch, &parameters)?;
            let stretches = parse(wanted, &answer)?;
            self.cache.hear(&standing, sent, &stretches);
            Ok(stretches)
        })
    }
}

fn parse(wanted: &[Wanted], answer: &Row) -> Result<Vec<Stretch>, DatabaseError> {
    let (counts, found): (Vec<i64>, Vec<Vec<u8>>) = (column(answer, 0)?, column(answer, 1)?);
    let mut found =
        found.as_chunks().0.iter().map(|[key, value]| (Key::from_slice(key), Arc::from(&value[..])));
    let mut counts = counts.into_iter();
    let stretch = |&Wanted { range: (start, end), direction, .. }: &Wanted| {
        let count = counts.next()?;
        let rows: Vec<_> = found.by_ref().take(count.unsigned_abs() as usize).collect();
        let is_sound = rows.len() as u64 == count.unsigned_abs()
            && rows.iter().all(|(key, _)| (start..end).contains(&&key[..]))
            && rows.is_sorted_by(|one, next| direction.precedes(&one.0, &next.0));
        is_sound.then(|| Stretch::scanned((start, end), direction, rows, count < 0))
    };
    wanted.iter().map(stretch).collect::<Option<_>>().ok_or(DatabaseError::Damaged)
}

impl Guesses<'_> {
    /// The basis of all that was read, if it had only one. Fails if any read failed, even one whose caller ignored that.
    pub fn finish(self) -> Result<Option<Basis>, DatabaseError> {
        self.failure.into_inner().map_or(Ok(self.basis.get()), Err)
    }

    fn note_basis(&self, basis: Basis) {
        self.basis.set(self.basis.get().filter(|common| *common == basis));
    }

    fn page(
        &self,
        range: (&[u8], &[u8]),
        direction: Direction,
        limit: usize,
    ) -> Result<Stretch, DatabaseError> {
        let Self { fetcher, basis, failure } = self;
        let known = || {
            let (page, its_basis) = fetcher.cache.page(range, direction, limit)?;
            self.note_basis(its_basis);
            Some(page)
        };
        if let Some(page) = known() {
            return Ok(page);
        }
        failure.get().cloned().map_or(Ok(()), Err)?;
        let fetched = fetcher.fetch_around(range, direction, limit.max(ROWS_AROUND));
        let fetched = fetched.map_err(|error| failure.get_or_init(|| error).clone())?;
        // A busy mount's commits may have overtaken the answer, which is then still a guess.
        Ok(known().unwrap_or_else(|| {
            let mut alone = KnownRows::default();
            basis.set(None);
            alone.enter(&fetched, 0);
            alone.page(range, direction, limit).expect("a fetch covers the start of its scan").0
        }))
    }
}

impl View for Guesses<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        if let Some((value, basis)) = self.fetcher.cache.get(key) {
            self.note_basis(basis);
            return Ok(value);
        }
        Ok(self
            .page((key, &after(key)), Direction::Ascending, 1)?
            .rows
            .pop()
            .map(|(_, value)| value.to_vec()))
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError> {
        let (mut start, mut end, mut limit) = (Key::from_slice(start), Key::from_slice(end), FIRST_PAGE_ROWS);
        while start < end {
            let page = self.page((&start, &end), direction, limit)?;
            let mut rows = page.rows.iter();
            while let Some((key, value)) = direction.step(&mut rows) {
                if visit(key, value).is_break() {
                    return Ok(());
                }
            }
            limit = MAX_ROWS_AHEAD.min(limit + 3 * page.rows.len());
            if direction == Direction::Ascending { start = page.end } else { end = page.start }
        }
        Ok(())
    }
}
