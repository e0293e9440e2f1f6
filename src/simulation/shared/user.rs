//! A program on one mount, with the kernel's part too: it keeps names for as long as it is allowed to.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::history::{Call, Deed, Subject, Value};
use super::scene::Scene;
use super::script::{Action, draw};
use crate::clock::{self, since_boot};
use crate::fs::{
    Filesystem, FsError, InodeId, Kind, Lock, Locker, NewInode, Owner, RenameMode, Sharers, Writer,
};
use crate::pool::Pool;
use crate::simulation::driver::Driver;
use crate::stage;

pub const WRONG_BYTES: &str = "a file has bytes that were not written to it";
pub const MADE_TWICE: &str = "a name that no one else makes exists already";
pub const VANISHED: &str = "an open file has vanished";
pub const REGISTERS: u8 = 3;
pub const LOGS: u8 = 2;
const RECORD_BYTES: usize = 16;
const MOVE: RenameMode = RenameMode::Move { may_replace: true, whiteout: None };

/// The names that a mount's kernel has, each with the time since the boot until which it may use it.
pub type Names = Mutex<BTreeMap<Vec<u8>, (InodeId, Duration)>>;

pub struct User {
    pub scene: Arc<Scene>,
    pub pool: Arc<Pool>,
    pub names: Arc<Names>,
    /// Identifies the mount in the history.
    pub mount: u32,
    /// A register's file that is kept open, with its value.
    pub held: Option<(InodeId, Value)>,
}

/// The bytes of a register's file. Most are small enough to be staged.
pub fn contents_of(value: Value) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(value);
    let mut bytes = vec![0; random.usize(8..if value.is_multiple_of(5) { 150_000 } else { 3000 })];
    random.fill(&mut bytes);
    bytes[..8].copy_from_slice(&value.to_le_bytes());
    bytes
}

fn first_value(bytes: &[u8]) -> Value {
    Value::from_le_bytes(bytes.first_chunk().copied().unwrap_or_default())
}

pub fn name_of(subject: Subject) -> Vec<u8> {
    format!("{subject:?}").into()
}

pub fn new_inode(kind: Kind) -> NewInode<'static> {
    NewInode {
        is_opened: kind == Kind::File,
        ..NewInode::new(kind, 0o700, Owner { user: fastrand::u32(..4), group: 0 })
    }
}

/// Lets a command fail for lack of devices, since only calls on files wait for nodes.
fn command(kind: &'static str, outcome: Result<(), FsError>) -> Result<&'static str, FsError> {
    match outcome {
        Err(error) if error.is_lack_of_devices() => Ok("commands: refused"),
        outcome => outcome.map(|()| kind),
    }
}

impl User {
    fn fs(&self) -> &Filesystem {
        self.pool.fs()
    }

    /// Makes one call, and returns its kind.
    pub fn act(&mut self, only_reads: bool) -> Result<&'static str, FsError> {
        let (register, log) =
            (Subject::Register(fastrand::u8(..REGISTERS)), Subject::Log(fastrand::u8(..LOGS)));
        let actions =
            self.scene.script.actions.iter().filter(|(action, _)| action.only_reads() || !only_reads);
        match draw(&Vec::from_iter(actions.copied())).unwrap_or(Action::ReadOpenFile) {
            Action::ReadRegister => self.read(register).map(|()| "calls: read a register"),
            Action::ReadLog => self.read(log).map(|()| "calls: read a log"),
            Action::ReadOpenFile => self.read_held().map(|()| "calls: read an open file"),
            Action::Replace => self.replace(register).map(|()| "calls: replace"),
            Action::Append => self.append(log).map(|()| "calls: append"),
            Action::Count => self.count().map(|()| "calls: count under a lock"),
            Action::ChangeDirectories => self.shuffle_directories().map(|()| "calls: change directories"),
            Action::Statfs => self.fs().room(InodeId::ROOT, Some(0)).map(|_| "calls: statfs"),
            Action::Snapshot => command("commands: snapshot", self.read_a_snapshot()),
            Action::Gc => command("commands: gc", self.pool.gc().map(drop)),
            Action::Check => {
                let faults = self.pool.check(&mut |_| true)?.faults;
                assert!(faults.is_empty(), "the metadata is inconsistent: {faults:#?}");
                Ok("commands: check")
            }
        }
    }

    fn find(&self, name: &[u8]) -> Result<InodeId, FsError> {
        if let Some((id, _)) = self.names.lock().get(name).filter(|(_, until)| since_boot() < *until) {
            self.scene.cluster.count("names found in the kernel");
            return Ok(*id);
        }
        // The kernel locks a directory, so it never keeps an answer that a rename on this mount has
        // overtaken.
        let (until, changes) = (self.fs().names_stay_until(), self.scene.renames_on(self.mount));
        let id = self.fs().lookup(InodeId::ROOT, name)?.0;
        if changes.0 == changes.1 && self.scene.renames_on(self.mount) == changes {
            self.names.lock().insert(name.into(), (id, until));
        }
        Ok(id)
    }

    /// Opens a file, runs `work` on it, and closes it.
    fn with_open<T>(
        &self,
        subject: Subject,
        work: impl FnOnce(InodeId) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let id = loop {
            match self.find(&name_of(subject)).and_then(|id| self.fs().open_file(id).map(|()| id)) {
                Err(FsError::Stale) => self.names.lock().clear(),
                opened => break opened?,
            }
        };
        self.then_close(id, work(id))
    }

    fn then_close<T>(&self, id: InodeId, outcome: Result<T, FsError>) -> Result<T, FsError> {
        let owner = u64::from(self.stream());
        let closed = self.fs().file_locks().unwrap().publish_and_unlock(id, |locker| locker.owner == owner);
        self.fs().close_file(id);
        outcome.and_then(|value| closed.map(|()| value))
    }

    fn stream(&self) -> u32 {
        std::thread::current().name().map_or(0, |name| name.bytes().map(u32::from).sum())
    }

    fn writer(&self) -> Writer {
        Writer { stream: self.stream(), drops_privileges: false }
    }

    fn read_whole(&self, id: InodeId) -> Result<Vec<u8>, FsError> {
        let outcome = self.fs().read(id, 0, 1 << 20);
        assert!(!matches!(outcome, Err(FsError::Stale)) || !self.has_lease(), "{VANISHED}: {id:?}");
        outcome
    }

    fn has_lease(&self) -> bool {
        self.pool.parts().mounts.list().is_ok()
    }

    fn note(&self, subject: Subject, deed: Deed, started: Duration, ended: Duration) -> usize {
        let calls = &mut self.scene.history.lock().calls;
        calls.push(Call { mount: self.mount, subject, deed, started, ended });
        calls.len() - 1
    }

    pub fn read(&mut self, subject: Subject) -> Result<(), FsError> {
        let (started, keeps) = (stage::now(), self.held.is_none() && matches!(subject, Subject::Register(_)));
        let read = |id| Ok((id, self.read_whole(id)?, keeps && self.fs().open_file(id).is_ok()));
        let values = match (self.with_open(subject, read), subject) {
            (Err(FsError::NotFound), _) => Vec::new(),
            (Err(error), _) => return Err(error),
            (Ok((id, bytes, is_kept)), Subject::Register(_)) => {
                assert!(bytes == contents_of(first_value(&bytes)), "{WRONG_BYTES}: {subject:?}");
                self.held = is_kept.then_some((id, first_value(&bytes))).or(self.held);
                vec![first_value(&bytes)]
            }
            (Ok((_, bytes, _)), _) => {
                let is_whole = |record: &[u8]| record == [first_value(record).to_le_bytes(); 2].concat();
                assert!(bytes.chunks(RECORD_BYTES).all(is_whole), "{WRONG_BYTES}: {subject:?}");
                bytes.chunks(RECORD_BYTES).map(first_value).collect()
            }
        };
        self.note(subject, Deed::Read(values), started, stage::now());
        Ok(())
    }

    fn read_held(&mut self) -> Result<(), FsError> {
        let Some((id, value)) = self.held else { return Ok(()) };
        assert!(self.read_whole(id)? == contents_of(value), "{WRONG_BYTES}: {id:?}, which was kept open");
        if fastrand::u8(..3) == 0 {
            self.let_go();
        }
        Ok(())
    }

    pub fn let_go(&mut self) {
        self.held.take().inspect(|(id, _)| self.fs().close_file(*id));
    }

    fn write(
        &self,
        subject: Subject,
        work: impl FnOnce(Value) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let value = self.scene.new_value();
        let call = self.note(subject, Deed::Wrote(value), stage::now(), Duration::MAX);
        work(value)?;
        self.scene.history.lock().calls[call].ended = stage::now();
        Ok(())
    }

    fn make(&self, directory: InodeId, name: &[u8], kind: Kind) -> Result<InodeId, FsError> {
        let made = self.fs().create(directory, Some(name), &new_inode(kind));
        assert!(!matches!(made, Err(FsError::Exists)), "{MADE_TWICE}");
        Ok(made?.0)
    }

    fn replace(&self, register: Subject) -> Result<(), FsError> {
        self.write(register, |value| {
            let (temporary, name) = (format!("draft {value}").into_bytes(), name_of(register));
            let (id, bytes) = (self.make(InodeId::ROOT, &temporary, Kind::File)?, contents_of(value));
            // The end comes first now and then, which gives the file several extents.
            let (head, tail) = bytes.split_at(if fastrand::bool() { 0 } else { bytes.len() / 2 });
            let written = self
                .fs()
                .write(id, head.len() as u64, tail, self.writer())
                .and_then(|_| self.fs().write(id, 0, head, self.writer()));
            self.then_close(id, written)?;
            self.scene.note_rename(self.mount, false);
            self.names.lock().remove(&name);
            let renamed = self.fs().rename((InodeId::ROOT, &temporary), (InodeId::ROOT, &name), MOVE);
            // A failed rename may still land at any time, so it stays unfinished and `find` keeps no more
            // names.
            renamed.inspect(|()| self.scene.note_rename(self.mount, true))
        })
    }

    fn append(&self, log: Subject) -> Result<(), FsError> {
        self.write(log, |value| {
            self.with_open(log, |id| {
                self.fs().append(id, &[value.to_le_bytes(); 2].concat(), self.writer()).map(drop)
            })
        })
    }

    fn count(&self) -> Result<(), FsError> {
        let (started, locker) =
            (stage::now(), Locker { owner: self.stream().into(), handle: self.scene.new_value() });
        let count = self.with_open(Subject::Counter, |id| {
            let lock = Lock { locker, pid: 0, first: 0, last: 7, is_exclusive: true };
            if !self.fs().file_locks().unwrap().lock(id, lock, Sharers::AnyMount)? {
                return Ok(None);
            }
            let count = first_value(&self.read_whole(id)?);
            clock::sleep(Duration::from_millis(fastrand::u64(..30)));
            self.fs().write(id, 0, &(count + 1).to_le_bytes(), self.writer()).map(|_| Some(count))
        })?;
        count.map(|count| self.note(Subject::Counter, Deed::Counted(count), started, stage::now()));
        Ok(())
    }

    /// Makes, moves and removes directories among those of other mounts. A cycle or a wrong count shows in a check.
    fn shuffle_directories(&self) -> Result<(), FsError> {
        let top = self.find(b"tree")?;
        let wander = || {
            let (mut parent, mut name, mut id) = (top, Vec::new(), top);
            while let Some(entry) =
                fastrand::choice(self.fs().list(id, 0, 8)?).filter(|_| id == top || fastrand::bool())
            {
                (parent, name, id) = (id, entry.name, entry.id);
            }
            Ok::<_, FsError>((parent, name, id))
        };
        let ((parent, name, id), (_, _, other)) = (wander()?, wander()?);
        let outcome = match fastrand::u8(..4) {
            _ if id == top => {
                self.make(top, self.scene.new_value().to_string().as_bytes(), Kind::Directory).map(drop)
            }
            0 => self
                .make(
                    if fastrand::bool() { id } else { top },
                    self.scene.new_value().to_string().as_bytes(),
                    Kind::Directory,
                )
                .map(drop),
            1 => self.fs().remove_directory(parent, &name),
            _ => self.fs().rename((parent, &name), (other, &name), MOVE),
        };
        match outcome {
            Err(FsError::NotFound | FsError::Stale | FsError::NotEmpty | FsError::Invalid) => Ok(()),
            outcome => outcome,
        }
    }

    /// A snapshot has what was published when it was taken, however long ago that was.
    fn read_a_snapshot(&self) -> Result<(), FsError> {
        let (name, started, register) =
            (self.scene.new_value().to_string(), stage::now(), Subject::Register(fastrand::u8(..REGISTERS)));
        let (top, taken) = (self.pool.take_snapshot(&name)?, stage::now());
        clock::sleep(Duration::from_millis(fastrand::u64(..2000)));
        let values = match self.fs().lookup(top, &name_of(register)).and_then(|(id, _)| self.read_whole(id)) {
            Err(FsError::NotFound) => Vec::new(),
            bytes => {
                let bytes = bytes?;
                assert!(
                    bytes == contents_of(first_value(&bytes)),
                    "{WRONG_BYTES}: {register:?}, in a snapshot"
                );
                vec![first_value(&bytes)]
            }
        };
        self.note(register, Deed::Read(values), started, taken);
        self.pool.delete_snapshot(&name)
    }
}
