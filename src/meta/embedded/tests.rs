//! Readers wait for no one else's I/O, and see each key as the last transaction left it.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::Scope;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use proptest::collection::vec;
use proptest::prelude::*;
use redb::StorageBackend;

use super::*;
use crate::meta::Direction;
use crate::meta::index_file::CheckedPages;
use crate::meta::tests::{Batch, Disks, END, Model, apply, batches, cases, changes_of, keys, scan};

/// Only a test that fails waits this long.
const TIMEOUT: Duration = Duration::from_secs(60);
/// Rows that are only in the index, each on pages of its own.
const COLD: [&[u8]; 2] = [b"cold 10", b"cold 50"];
const COLD_VALUE: &[u8] = &[7; 3000];
const HOT: &[u8] = b"hot";

/// An index file whose next read can be held up or made to fail, and whose disk can be full.
#[derive(Debug)]
struct SlowFile {
    file: File,
    /// The next read reports to the sender, and waits until the receiver's other end is dropped.
    hold: Mutex<Option<(Sender<()>, Receiver<()>)>>,
    fails_next_read: AtomicBool,
    is_full: AtomicBool,
}

impl SlowFile {
    fn new(file: File) -> Arc<Self> {
        Arc::new(Self { file, hold: Mutex::default(), fails_next_read: false.into(), is_full: false.into() })
    }

    /// Starts `work`, and returns once it is stuck in a read. The read goes on when the result is dropped.
    fn stall<'a>(&self, scope: &'a Scope<'a, '_>, work: impl FnOnce() + Send + 'a) -> Sender<()> {
        let ((reach, reached), (release, released)) = (bounded(1), bounded(0));
        *self.hold.lock() = Some((reach, released));
        scope.spawn(work);
        reached.recv_timeout(TIMEOUT).expect("the page was not read from the file");
        release
    }
}

impl IndexFile for SlowFile {
    fn length(&self) -> io::Result<u64> {
        self.file.length()
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.file.set_length(length)
    }

    fn read(&self, position: u64, out: &mut [u8]) -> io::Result<()> {
        let hold = self.hold.lock().take();
        if let Some((reach, released)) = hold {
            reach.send(()).unwrap();
            let _ = released.recv();
        }
        if self.fails_next_read.swap(false, Ordering::AcqRel) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        IndexFile::read(&self.file, position, out)
    }

    fn write(&self, position: u64, bytes: &[u8]) -> io::Result<()> {
        if self.is_full.load(Ordering::Acquire) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        IndexFile::write(&self.file, position, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn room(&self) -> io::Result<u64> {
        self.file.room()
    }

    fn scratch(&self) -> io::Result<Arc<dyn IndexFile>> {
        self.file.scratch()
    }
}

/// Runs `work` on a thread of its own, and fails the test if it is held up.
fn promptly<'a, T: Send + 'a>(scope: &'a Scope<'a, '_>, work: impl FnOnce() -> T + Send + 'a) -> T {
    let (finish, finished) = bounded(1);
    scope.spawn(move || drop(finish.send(work())));
    finished.recv_timeout(TIMEOUT).expect("it waited for another thread's I/O")
}

fn open(disks: &Disks, roots: Roots, file: Arc<dyn IndexFile>) -> Embedded {
    let engine = Embedded::open(disks.objects.clone(), &roots, file, false).unwrap();
    engine.start_writing(roots).unwrap();
    engine
}

fn commit(engine: &Embedded, changes: &Changes) {
    let mut body = |transaction: &mut dyn Transaction| {
        changes.apply_to(transaction);
        true
    };
    engine.transact(&mut body).unwrap();
}

fn put(engine: &Embedded, key: &[u8], value: &[u8]) {
    commit(engine, &changes_of([&vec![(key.to_vec(), Some(value.to_vec()))]]));
}

fn get(engine: &Embedded, key: &[u8]) -> Vec<u8> {
    (engine as &dyn KeyStore).view(|view| view.get(key)).unwrap().unwrap()
}

fn persist(engine: &Embedded) {
    engine.cut();
    engine.persist(Changes::default()).unwrap();
}

/// An engine that has just been opened, with the `COLD` rows on disk and `HOT` in memory.
fn cold_engine() -> (Embedded, Arc<SlowFile>, Disks) {
    let disks = Disks::new("1+1");
    let file = SlowFile::new(disks.file());
    let first = open(&disks, Roots::of_new_pool(disks.root.clone()), file.clone());
    (0..100).for_each(|number| put(&first, format!("cold {number}").as_bytes(), COLD_VALUE));
    persist(&first);
    first.checkpoint().and_then(|()| first.close()).unwrap();
    drop(first);
    let engine = open(&disks, Roots::read(&disks.objects.devices).unwrap(), file.clone());
    put(&engine, HOT, b"old");
    (engine, file, disks)
}

#[test]
fn a_transaction_on_a_cold_page_holds_up_no_reader_and_shows_nothing_until_it_returns() {
    let (engine, file, _disks) = &cold_engine();
    std::thread::scope(|scope| {
        let _stalled = file.stall(scope, || {
            let mut body = |transaction: &mut dyn Transaction| {
                transaction.put(HOT.into(), b"new".into());
                transaction.get(COLD[0]).is_ok()
            };
            engine.transact(&mut body).unwrap();
        });
        assert_eq!(promptly(scope, || get(engine, HOT)), b"old");
        assert_eq!(promptly(scope, || get(engine, COLD[1])), COLD_VALUE);
        assert_eq!(promptly(scope, || engine.pin().get(HOT).unwrap().unwrap()), b"old");
        promptly(scope, || (engine.version(), engine.persist_pressure(), engine.lacks_local_space()));
    });
    assert_eq!(get(engine, HOT), b"new");
}

#[test]
fn a_read_of_a_cold_page_holds_up_no_one_and_keeps_its_state() {
    let (engine, file, _disks) = &cold_engine();
    std::thread::scope(|scope| {
        let _stalled = file.stall(scope, || {
            engine.read(&mut |view| {
                assert_eq!(view.get(COLD[0]).unwrap().unwrap(), COLD_VALUE);
                assert_eq!(view.get(HOT).unwrap().unwrap(), b"old");
            });
        });
        promptly(scope, || put(engine, HOT, b"new"));
        promptly(scope, || persist(engine));
        promptly(scope, || engine.checkpoint()).unwrap();
        assert_eq!(promptly(scope, || get(engine, HOT)), b"new");
    });
}

#[test]
fn the_root_and_the_margin_are_known_while_the_journal_is_written() {
    let (engine, _, _disks) = &cold_engine();
    std::thread::scope(|scope| {
        let log = engine.log.lock();
        assert_eq!(promptly(scope, || (engine.root().version, engine.margin())), (log.root.version, 1));
    });
}

#[test]
fn a_read_of_a_cold_page_does_not_hold_up_a_spill() {
    let file = SlowFile::new(tempfile::tempfile().unwrap());
    let spilling = &SpillingFile::new(file.clone());
    spilling.write(0, b"disk").unwrap();
    file.is_full.store(true, Ordering::Release);
    std::thread::scope(|scope| {
        let _stalled = file.stall(scope, || spilling.read(0, &mut [0; 4]).unwrap());
        promptly(scope, || spilling.write(4, b"held")).unwrap();
        assert!(promptly(scope, || spilling.has_spilled()));
    });
}

#[test]
fn a_body_that_returns_true_is_not_run_again_even_if_the_index_failed_under_it() {
    for (takes_effect, expected_runs) in [(true, 1), (false, 2)] {
        let ((engine, file, _disks), mut runs) = (cold_engine(), 0);
        file.fails_next_read.store(true, Ordering::Release);
        let mut body = |transaction: &mut dyn Transaction| {
            runs += 1;
            transaction.put(HOT.into(), b"new".into());
            transaction.get(COLD[0]).is_ok() || takes_effect
        };
        engine.transact(&mut body).unwrap();
        assert_eq!((runs, get(&engine, HOT)), (expected_runs, b"new".into()));
    }
}

#[test]
fn a_pin_reads_nothing_from_the_file_once_the_index_has_been_rebuilt() {
    let (engine, file, _disks) = cold_engine();
    let pin = engine.pin();
    file.fails_next_read.store(true, Ordering::Release);
    assert_eq!(get(&engine, COLD[0]), COLD_VALUE);
    file.fails_next_read.store(true, Ordering::Release);
    assert!(matches!(pin.get(COLD[1]), Err(MetaError::Index(_))));
    assert!(file.fails_next_read.load(Ordering::Acquire), "the pin read the new index's file");
}

#[test]
fn after_a_crash_a_page_that_passes_its_own_checksum_but_is_not_the_one_written_is_never_served() {
    let (engine, file, disks) = cold_engine();
    put(&engine, HOT, b"the newer value");
    persist(&engine);
    engine.checkpoint().unwrap();
    drop(engine);
    let pages = CheckedPages(file.clone());
    let mut page = [0; 4096];
    let stale = (0..pages.len().unwrap()).step_by(page.len()).find_map(|position| {
        pages.read(position, &mut page).ok()?;
        Some(position + page.windows(5).position(|word| word == b"newer")? as u64)
    });
    pages.write(stale.unwrap(), b"older").unwrap();
    let engine = open(&disks, Roots::read(&disks.objects.devices).unwrap(), file);
    assert_eq!(get(&engine, HOT), b"the newer value");
}

#[derive(Clone, Debug)]
enum Step {
    Transact(Batch),
    Cut,
    Persist,
    Checkpoint,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => batches(8, 4).prop_map(Step::Transact),
        1 => batches(500, 4).prop_map(Step::Transact),
        2 => Just(Step::Cut),
        2 => Just(Step::Persist),
        1 => Just(Step::Checkpoint),
    ]
}

proptest! {
    #![proptest_config(cases(200))]

    #[test]
    fn each_pin_keeps_its_keys_while_changes_move_down_to_the_index(
        steps in vec(step(), 1..25),
        bounds in vec((keys(), keys()), 8),
    ) {
        let disks = Disks::new("1+1");
        let engine = open(&disks, Roots::of_new_pool(disks.root.clone()), Arc::new(disks.file()));
        let (mut model, mut pins) = (Model::new(), Vec::new());
        for step in &steps {
            match step {
                Step::Transact(batch) => {
                    commit(&engine, &changes_of([batch]));
                    apply(&mut model, batch);
                }
                Step::Cut => _ = engine.cut(),
                Step::Persist => engine.persist(Changes::default()).unwrap(),
                Step::Checkpoint => engine.checkpoint().unwrap(),
            }
            pins.push((engine.pin(), model.clone()));
        }
        for (pin, model) in pins {
            for (start, end) in bounds.iter().chain([&(Vec::new(), END.to_vec())]) {
                let mut rows: Vec<_> =
                    model.clone().into_iter().filter(|(key, _)| (start..end).contains(&key)).collect();
                prop_assert_eq!(&scan(&*pin, start, end, Direction::Ascending), &rows);
                rows.reverse();
                prop_assert_eq!(&scan(&*pin, start, end, Direction::Descending), &rows);
                prop_assert_eq!(pin.get(start).unwrap(), model.get(start).cloned());
            }
        }
    }
}
