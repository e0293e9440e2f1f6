//! A pool's tables in the simulated database, and what each statement does to them. It knows nothing of locks.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};
use std::sync::Arc;

use imbl::OrdMap;

use crate::fence;
use crate::meta::raw_connection::{Coverage, MountRow, Standing};
use crate::meta::statement::Statement;
use crate::meta::value::{Column, Row, Value, column};

type Bytes = Vec<u8>;

#[derive(Clone, Default)]
pub struct Tables {
    pub entries: OrdMap<Bytes, Arc<[u8]>>,
    /// The keys that have changed since the last checkpoint, by serial number.
    changed: OrdMap<u64, Bytes>,
    pub mounts: BTreeMap<i64, Mount>,
    pub pool: PoolRow,
    departures: i64,
}

/// A mount's rows in `mounts` and in `leases`.
#[derive(Clone, Default, PartialEq)]
pub struct Mount {
    pub holder: i64,
    host: String,
    pub attempted: i64,
    committed: i64,
    is_changing: bool,
    pub renewed: i64,
    /// What the mount has last reported.
    settled: i64,
    root_sequence: i64,
    wants_to_lead: bool,
}

#[derive(Clone, Default, PartialEq)]
pub struct PoolRow {
    pub format: i64,
    root: Bytes,
    sequence: i64,
    next_key: Bytes,
    /// The column `keeper`.
    pub leader: Option<i64>,
}

/// What a server has outside of any transaction. Times are in microseconds.
#[derive(Clone, Default)]
pub struct Globals {
    pub now: i64,
    pub started: i64,
    pub timeline: i64,
    pub is_standby: bool,
    next_epoch: i64,
    next_serial: u64,
    last_turn: i64,
}

/// A change whose conditions have been checked, so that it can also be made to a later state of the tables.
pub type Edit = Box<dyn Fn(&mut Tables) + Send>;

#[derive(Clone, Copy)]
pub struct Parameters<'a>(pub &'a [Value]);

impl Parameters<'_> {
    /// The parameter `$number`, counted from one as in the SQL.
    pub fn at<T: Column>(self, number: usize) -> T {
        column(self.0, number - 1).unwrap()
    }

    pub fn int(self, number: usize) -> i64 {
        self.at(number)
    }

    pub fn list(self, number: usize) -> Vec<Bytes> {
        self.at(number)
    }
}

impl Globals {
    pub fn instance(&self) -> String {
        self.started.to_string()
    }

    fn take_turn(&mut self) -> i64 {
        self.last_turn += 1;
        self.last_turn
    }

    fn is_silent(&self, renewed: i64, seconds: i64) -> bool {
        renewed < self.now - seconds * 1_000_000
    }
}

impl Tables {
    pub fn range<'a>(
        &'a self,
        start: &'a [u8],
        end: &'a [u8],
    ) -> impl DoubleEndedIterator<Item = (&'a Bytes, &'a Arc<[u8]>)> {
        self.entries.range::<_, [u8]>((Included(start), Excluded(end.max(start))))
    }

    /// The first rows of a range, or with a `limit` below zero the last.
    fn page(&self, start: &[u8], end: &[u8], limit: i64) -> Vec<(Bytes, Bytes)> {
        let mut rows = self.range(start, end);
        let rows = std::iter::from_fn(|| if limit > 0 { rows.next() } else { rows.next_back() });
        rows.take(limit.unsigned_abs() as usize).map(|(key, value)| (key.clone(), value.to_vec())).collect()
    }

    fn value(&self, key: &[u8]) -> Value {
        self.entries.get(key).map_or(Value::Null, |value| value[..].into())
    }

    pub fn standing(&self, globals: &Globals, coverage: Coverage) -> Standing {
        let row = |(epoch, &Mount { holder, committed, .. }): (&i64, _)| {
            (*epoch as u32, MountRow { holder, committed: committed as u64, is_changing: true })
        };
        let is_covered =
            |(epoch, _): &(u32, _)| coverage == Coverage::All || coverage == Coverage::Of(*epoch);
        Standing {
            is_standby: globals.is_standby,
            instance: globals.instance().into(),
            is_upgraded: self.pool.format > 1,
            mounts: self.mounts.iter().map(row).filter(is_covered).collect(),
            departed: None,
        }
    }

    fn answer_of_function(&self, globals: &Globals, rest: impl IntoIterator<Item = Value>) -> Vec<Row> {
        let flat = self
            .mounts
            .iter()
            .flat_map(|(epoch, one)| [*epoch, one.holder, one.committed, one.is_changing.into()]);
        let standing = [
            globals.is_standby.into(),
            globals.instance().into(),
            Vec::from_iter(flat).into(),
            self.departures.into(),
        ];
        vec![standing.into_iter().chain(rest).collect()]
    }

    /// The mounts whose rows a statement deletes.
    pub fn doomed(&self, globals: &Globals, statement: Statement, given: Parameters) -> Vec<i64> {
        let is_doomed = |epoch: i64, mount: &Mount| match statement {
            Statement::Leave => (epoch, mount.holder) == (given.int(1), given.int(2)),
            Statement::GiveUpSilent => globals.is_silent(mount.renewed.max(globals.started), given.int(1)),
            Statement::GiveUpHolder => mount.holder == given.int(1),
            _ => statement == Statement::GiveUpAll,
        };
        self.mounts
            .iter()
            .filter(|(epoch, mount)| is_doomed(**epoch, mount))
            .map(|(epoch, _)| *epoch)
            .collect()
    }

    pub fn remove_mounts(&self, epochs: Vec<i64>) -> (Vec<Row>, Option<Edit>) {
        let rows = epochs.iter().map(|epoch| vec![self.mounts[epoch].host.clone().into()]).collect();
        let remove = move |tables: &mut Self| {
            for epoch in &epochs {
                tables.departures += tables.mounts.remove(epoch).map_or(0, |gone| gone.committed + 1);
                tables.pool.leader.take_if(|leader| leader == epoch);
            }
        };
        (rows, Some(Box::new(remove)))
    }

    /// The rows of a statement that changes nothing. `None` for any other.
    pub fn query(&self, globals: &Globals, statement: Statement, given: Parameters) -> Option<Vec<Row>> {
        use Statement::*;
        let pair = |(key, value): (Bytes, Bytes)| vec![key.into(), value.into()];
        let root = |extra: Option<Value>| {
            [self.pool.format.into(), self.pool.root.clone().into()].into_iter().chain(extra).collect()
        };
        let mounts = |is_wanted: &dyn Fn(&Mount) -> bool, row: &dyn Fn(i64, &Mount) -> Row| {
            self.mounts
                .iter()
                .filter(|(_, one)| is_wanted(one))
                .map(|(epoch, one)| row(*epoch, one))
                .collect()
        };
        let renewal = |epoch: i64, one: &Mount| vec![epoch.into(), one.renewed.into()];
        Some(match statement {
            Ping | LockMounts | CreateTables | DropTables => Vec::new(),
            Identify if globals.is_standby => Vec::new(),
            Identify => vec![
                [1, globals.timeline, 5432, 1, 1]
                    .map(Value::from)
                    .into_iter()
                    .chain([globals.instance().into()])
                    .collect(),
            ],
            Get => {
                Vec::from_iter(self.entries.get(&given.at::<Bytes>(1)).map(|value| vec![value[..].into()]))
            }
            GetAll => given
                .list(1)
                .into_iter()
                .filter_map(|key| Some(pair((key.clone(), self.entries.get(&key)?.to_vec()))))
                .collect(),
            Ascend | Descend => {
                let limit = if statement == Ascend { given.int(3) } else { -given.int(3) };
                self.page(&given.at::<Bytes>(1), &given.at::<Bytes>(2), limit).into_iter().map(pair).collect()
            }
            Fetch => self.answer_of_function(globals, self.fetch_ranges(given)),
            List => mounts(&|_| true, &|epoch, one| {
                let (host, leads) = (one.host.clone().into(), (self.pool.leader == Some(epoch)).into());
                let reported = [one.settled.into(), one.root_sequence.into(), one.wants_to_lead.into()];
                [
                    [epoch.into(), host, leads],
                    reported,
                    [one.committed, one.renewed, one.attempted].map(Value::from),
                ]
                .concat()
            }),
            Renewals => mounts(&|_| true, &renewal),
            DoubtfulRenewals => mounts(
                &|one| {
                    one.holder != given.int(1)
                        && (one.renewed < globals.started || globals.is_silent(one.renewed, given.int(2)))
                },
                &renewal,
            ),
            ReadRootUnlessAt if self.pool.sequence == given.int(1) => Vec::new(),
            ReadRoot | ReadRootUnlessAt => vec![root(None)],
            LockRoot => vec![root(Some(self.pool.leader.is_some().into()))],
            LockRootAsLeader if self.pool.leader != Some(given.int(1)) => Vec::new(),
            LockRootAsLeader => vec![root(Some(self.pool.next_key.clone().into()))],
            Changed | ChangedSinceUpgrade => {
                self.changed.values().map(|key| vec![key.clone().into(), self.value(key)]).collect()
            }
            AnyChanged => self.changed.values().take(1).map(|_| Vec::new()).collect(),
            _ => return None,
        })
    }

    fn fetch_ranges(&self, given: Parameters) -> [Value; 2] {
        let (mut counts, mut found) = (Vec::new(), Vec::new());
        for ((start, end), limit) in given.list(1).into_iter().zip(given.list(2)).zip(given.at::<Vec<i64>>(3))
        {
            let (mut taken, mut bytes) = (0, 0);
            for (key, value) in self.page(&start, &end, limit) {
                if bytes < given.int(4) {
                    (taken, bytes) = (taken + 1, bytes + value.len() as i64);
                    found.extend([key, value]);
                }
            }
            counts.push(if taken == limit.abs() || bytes >= given.int(4) { -taken } else { taken });
        }
        [counts.into(), found.into()]
    }

    /// The rows and the edit of a statement that may change something, other than one that deletes mounts.
    pub fn change(
        &self,
        globals: &mut Globals,
        statement: Statement,
        given: Parameters,
    ) -> (Vec<Row>, Option<Edit>) {
        use Statement::*;
        let one = |value: i64, edit: Edit| (vec![vec![value.into()]], Some(edit));
        let set_pool = |pool: PoolRow| one(0, Box::new(move |tables| tables.pool = pool.clone()));
        let epoch = given.0.first().and_then(i64::of).unwrap_or(0);
        let own = self.mounts.get(&epoch);
        let is_own_attempt = |attempt: i64| own.is_some_and(|own| own.attempted < attempt);
        let edit_own = |edit: Box<dyn Fn(&mut Mount) + Send>| -> Edit {
            Box::new(move |tables| tables.mounts.get_mut(&epoch).into_iter().for_each(&edit))
        };
        match statement {
            Write if self.takes_commit(epoch, given.int(3)) => one(epoch, write(globals, epoch, given, 2)),
            Commit => {
                let verdict = self.judge_group(globals, given);
                let edit = (verdict == "done" && given.int(14) > 0).then(|| write(globals, epoch, given, 14));
                let turn = if given.int(14) > 0 && !globals.is_standby { globals.take_turn() } else { 0 };
                (self.answer_of_function(globals, [verdict.to_string().into(), turn.into()]), edit)
            }
            CommitAlone => {
                let is_done = (globals.take_turn() == given.int(5) + 1 || !fence::stands("turns"))
                    && globals.instance() == given.at::<String>(3)
                    && own.is_some_and(|own| {
                        (own.holder, own.committed) == (given.int(2), given.int(4))
                            && (own.is_changing || !given.at::<bool>(6))
                    })
                    && is_own_attempt(given.int(8));
                (vec![vec![is_done.into()]], is_done.then(|| write(globals, epoch, given, 7)))
            }
            TakeTurn if own.is_some() => (vec![vec![globals.take_turn().into()]], None),
            Fence if own.is_some() => {
                let attempt = given.int(2);
                one(
                    self.mounts[&epoch].committed,
                    edit_own(Box::new(move |own| own.attempted = own.attempted.max(attempt))),
                )
            }
            Announce if is_own_attempt(given.int(2)) => {
                let announced = (given.int(2), given.at(3));
                one(epoch, edit_own(Box::new(move |own| (own.attempted, own.is_changing) = announced)))
            }
            Renew if own.is_some() => {
                let report = (globals.now, given.int(2), given.int(3), given.at(4));
                one(
                    epoch,
                    edit_own(Box::new(move |own| {
                        (own.renewed, own.settled, own.root_sequence, own.wants_to_lead) = report
                    })),
                )
            }
            Join => {
                let (holder, host, attempted) = (given.int(1), given.at(2), given.int(3));
                let (mount, epoch) = (
                    Mount { holder, host, attempted, renewed: globals.now, ..Mount::default() },
                    globals.next_epoch,
                );
                globals.next_epoch += 1;
                one(epoch, Box::new(move |tables| drop(tables.mounts.insert(epoch, mount.clone()))))
            }
            SkipEpochs | StartEpochs => {
                globals.next_epoch =
                    if statement == StartEpochs { epoch } else { globals.next_epoch + 65537 };
                (Vec::new(), None)
            }
            TakeRole if self.pool.leader.is_none() && own.is_some() => {
                set_pool(PoolRow { leader: Some(epoch), ..self.pool.clone() })
            }
            LeaveRole if self.pool.leader == Some(epoch) => {
                set_pool(PoolRow { leader: None, ..self.pool.clone() })
            }
            StoreRoot => set_pool(PoolRow { root: given.at(1), sequence: given.int(2), ..self.pool.clone() }),
            StoreRootAsLeader
                if self.pool.leader == Some(epoch) && self.pool.sequence + 1 == given.int(3) =>
            {
                let next_key: Option<Bytes> = given.at(4);
                let forgotten = Vec::from_iter(self.changed.keys().copied().filter(|_| next_key.is_some()));
                let next_key = next_key.unwrap_or(self.pool.next_key.clone());
                let pool =
                    PoolRow { root: given.at(2), sequence: given.int(3), next_key, ..self.pool.clone() };
                one(
                    epoch,
                    Box::new(move |tables| {
                        tables.pool = pool.clone();
                        forgotten.iter().for_each(|serial| drop(tables.changed.remove(serial)));
                    }),
                )
            }
            InsertRoot => set_pool(PoolRow {
                format: 1,
                root: given.at(1),
                sequence: given.int(2),
                next_key: given.at(3),
                leader: None,
            }),
            UpgradeTables => one(0, Box::new(|tables| (tables.pool.format, tables.departures) = (2, 0))),
            ForceCheckpoint => one(0, note_changed(globals, self.entries.keys().take(1).cloned().collect())),
            InsertRows => {
                let rows: Vec<_> =
                    given.list(1).into_iter().zip(given.list(2).into_iter().map(Arc::<[u8]>::from)).collect();
                one(0, Box::new(move |tables| tables.entries.extend(rows.clone())))
            }
            _ => (Vec::new(), None),
        }
    }

    fn takes_commit(&self, epoch: i64, attempt: i64) -> bool {
        self.mounts.get(&epoch).map_or(!fence::stands("own row"), |own| own.attempted < attempt)
    }

    fn version_for(&self, epoch: i64) -> i64 {
        let others = self.mounts.iter().filter(|(other, _)| **other != epoch);
        self.departures + others.map(|(_, other)| other.committed).sum::<i64>()
    }

    /// The verdict of `commit_group`, the function in `meta/postgres/upgrade.sql`.
    fn judge_group(&self, globals: &Globals, given: Parameters) -> &'static str {
        let epoch = given.int(1);
        let own = self.mounts.get(&epoch).filter(|own| own.holder == given.int(2));
        let version = self.version_for(epoch);
        let is_behind = own.map_or(fence::stands("own row"), |own| own.committed < given.int(4))
            || version < given.int(5);
        let is_current =
            given.at(6) && own.is_some_and(|own| own.committed == given.int(4)) && version == given.int(5);
        let has_same_rows = || {
            let mut ranges = given.list(10).into_iter().zip(given.list(11)).zip(given.at::<Vec<i64>>(12));
            given
                .list(8)
                .iter()
                .zip(given.list(9))
                .all(|(key, value)| self.entries.get(key).map_or(&[][..], |row| row) == value)
                && ranges.all(|((start, end), count)| self.range(&start, &end).count() as i64 == count)
        };
        let lacks_notice = given.at(13) && own.is_some_and(|own| !own.is_changing);
        if globals.is_standby || globals.instance() != given.at::<String>(3) || is_behind {
            "elsewhere"
        } else if !is_current && !has_same_rows() {
            "stale"
        } else if given.int(14) > 0 && (!self.takes_commit(epoch, given.int(15)) || lacks_notice) {
            "shut out"
        } else {
            "done"
        }
    }
}

fn note_changed(globals: &mut Globals, keys: Vec<Bytes>) -> Edit {
    let first = globals.next_serial;
    globals.next_serial += keys.len() as u64;
    Box::new(move |tables| tables.changed.extend((first..).zip(keys.clone())))
}

/// From `first` on, the parameters are the commit's number, its attempt, the keys, their values and the deleted keys.
fn write(globals: &mut Globals, epoch: i64, given: Parameters, first: usize) -> Edit {
    let (numbers, deleted) = ((given.int(first), given.int(first + 1)), given.list(first + 4));
    let note = note_changed(globals, [given.list(first + 2), deleted.clone()].concat());
    let put: Vec<_> = given
        .list(first + 2)
        .into_iter()
        .zip(given.list(first + 3).into_iter().map(Arc::<[u8]>::from))
        .collect();
    Box::new(move |tables| {
        tables.mounts.get_mut(&epoch).into_iter().for_each(|own| (own.committed, own.attempted) = numbers);
        tables.entries.extend(put.clone());
        deleted.iter().for_each(|key| drop(tables.entries.remove(key)));
        note(tables);
    })
}
