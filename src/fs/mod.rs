//! The filesystem: inodes, directories and file data, over metadata transactions and objects.
//!
//! Each operation is one transaction, and transactions become durable in order. So after a crash
//! the tree is one that really existed. Locks are taken in the order `scheduler` or `defragmenter`, `making_room`,
//! `collecting`, `checkpointing`, `committer`, a pack's `upload`, `buffer`, and last the metadata store's own.

mod acl;
mod admission;
mod attributes;
mod buffer;
mod catalog;
mod check;
mod collect;
mod commit;
mod compact;
mod create;
mod defragment;
mod directory;
mod error;
mod evacuate;
mod extents;
mod headroom;
mod inode;
mod loss;
mod pack;
mod pieces;
mod policy;
mod read;
mod reclaim;
mod remove;
mod rename;
mod schema;
mod shared;
mod slices;
mod snapshot;
mod table;
mod unpacked;
mod upkeep;
mod vouched;
mod write;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::cipher::Cipher;
use crate::clock::Timestamp;
use crate::meta::MetaStore;
use crate::object::ObjectStore;

pub use attributes::AttributeChanges;
pub use check::Checked;
pub use collect::Collected;
pub use create::NewInode;
pub use directory::{DirectoryEntry, MAX_NAME_BYTES};
pub use error::FsError;
pub use inode::{Inode, InodeId, Kind, Owner};
pub use loss::LossFinder;
pub use policy::{PolicyChange, PolicyChanged};
pub use rename::RenameMode;
pub use shared::{Lock, Locker};
pub use snapshot::{Schedule, Snapshots};
pub use write::{Allocation, Writer};
pub use xattr::XattrMode;

pub struct Filesystem {
    pub objects: Arc<ObjectStore>,
    pub meta: Arc<dyn MetaStore>,
    cipher: Cipher,
    is_writable: bool,
    limits: buffer::Limits,
    buffer: Mutex<buffer::WriteBuffer>,
    committer: Mutex<commit::Committer>,
    admission: admission::Admission,
    headroom: headroom::Headroom,
    holds: Mutex<reclaim::Holds>,
    upkeep: Mutex<upkeep::Upkeep>,
    scheduler: Mutex<snapshot::Scheduler>,
    defragmenter: Mutex<defragment::Defragmenter>,
    reads: AtomicU64,
    checkpointing: Mutex<()>,
    collecting: Mutex<()>,
    /// `None` unless other mounts may have the pool too.
    sharing: Option<shared::Sharing>,
}

impl Filesystem {
    /// Gives a new pool its root directory.
    pub fn format(meta: &Arc<dyn MetaStore>, owner: Owner, now: Timestamp) -> Result<(), FsError> {
        let root =
            Inode { links: 2, parent: InodeId::ROOT, ..Inode::new(Kind::Directory, 0o755, owner, now) };
        meta.change(|transaction| {
            root.save(transaction, InodeId::ROOT);
            Inode { permissions: 0o555, ..root.clone() }.save(transaction, InodeId::SNAPSHOTS);
            schema::counters().put(transaction, &(), &schema::Counters::OF_NEW_POOL);
            Ok(())
        })
    }

    /// Also finishes what a crash interrupted, if `is_writable`.
    pub fn open(
        objects: Arc<ObjectStore>,
        meta: Arc<dyn MetaStore>,
        cipher: Cipher,
        is_writable: bool,
    ) -> Result<Self, FsError> {
        let limits = buffer::Limits::of(&objects);
        let filesystem = Self {
            buffer: Mutex::new(meta.view(|view| buffer::WriteBuffer::recover(view, &objects, &cipher))?),
            committer: Mutex::default(),
            admission: admission::Admission::default(),
            headroom: headroom::Headroom::default(),
            holds: Mutex::default(),
            upkeep: Mutex::default(),
            scheduler: Mutex::default(),
            defragmenter: Mutex::default(),
            cipher,
            reads: AtomicU64::new(0),
            checkpointing: Mutex::default(),
            collecting: Mutex::default(),
            sharing: meta.mounts().map(|_| shared::Sharing::default()),
            objects,
            meta,
            is_writable,
            limits,
        };
        filesystem.inode(InodeId::ROOT).map_err(|error| match error {
            FsError::Stale => FsError::Inconsistent("the pool was never finished: it has no root directory"),
            other => other,
        })?;
        filesystem.headroom.update(&filesystem.objects, &*filesystem.meta);
        if is_writable {
            filesystem.objects.allocate_reserves().finish();
            filesystem.forget_departed_mounts()?;
            filesystem.find_unfinished_work()?;
        }
        Ok(filesystem)
    }

    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    pub fn is_shared(&self) -> bool {
        self.sharing.is_some()
    }

    /// Grows with each change that a user makes, on any mount.
    fn changes(&self) -> u64 {
        self.admission.changes() + self.meta.mounts().map_or(0, |mounts| mounts.commits_elsewhere())
    }

    pub fn cipher(&self) -> &Cipher {
        &self.cipher
    }

    pub fn is_encrypted(&self) -> bool {
        self.cipher.is_on()
    }

    /// Grows with each read and each change that a user makes.
    pub fn activity(&self) -> u64 {
        self.reads.load(Ordering::Relaxed) + self.changes()
    }

    pub fn now(&self) -> Timestamp {
        self.objects.devices.clock().now()
    }
}
