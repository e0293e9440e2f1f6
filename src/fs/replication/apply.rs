//! Applies the records of a stream to a frozen volume.
//!
//! Nothing in a record is trusted. A stream names files only by paths, which are followed from the volume's top
//! through its own directories, so it cannot reach outside. A directory gets a name only while it has none and
//! only below the top, so no cycle can form.

use crate::clock::Timestamp;
use crate::format::stream::{Attributes, Record, Source};
use crate::fs::history::{Tree, parts_of};
use crate::fs::namespace::acl::{self, Acl};
use crate::fs::namespace::directory::{Directory, find};
use crate::fs::namespace::extents::{self, EXTENTS_AT_ONCE, file_range, length_for_one_transaction};
use crate::fs::namespace::schema::{self, Origin};
use crate::fs::namespace::{Flags, Inode, InodeId, Kind, Owner, Transaction, xattr};
use crate::fs::rewrite::edit;
use crate::fs::{FsError, VolumeError};
use crate::ids::PolicyId;
use crate::meta::View;

const MAX_TARGET_BYTES: usize = 4095;

/// How far a record has got.
pub enum Applied {
    Whole,
    /// The record needs another transaction, which skips this many bytes of its range.
    InPart(u64),
    /// The record's data must be stored under this policy first.
    NeedsPolicy(PolicyId),
}

/// Applies records within one transaction.
pub struct Applier<'a> {
    /// The volume as it was before the stream.
    base: &'a Tree,
    now: Timestamp,
    /// The inode that the next records are about, or zero.
    pub node: InodeId,
    /// The directory of the last path, as the next path is likely to be in it too.
    recent: Option<(Vec<u8>, InodeId)>,
}

pub fn time((seconds, nanoseconds): (i64, u32)) -> Result<Timestamp, FsError> {
    if nanoseconds < 1_000_000_000 { Ok(Timestamp { seconds, nanoseconds }) } else { Err(FsError::Invalid) }
}

fn names_of(path: &[u8]) -> Result<Vec<&[u8]>, FsError> {
    parts_of(path).ok_or_else(|| VolumeError::BadPath(String::from_utf8_lossy(path).into()).into())
}

impl<'a> Applier<'a> {
    pub fn new(base: &'a Tree, node: InodeId, now: Timestamp) -> Self {
        Self { base, now, node, recent: None }
    }

    /// `data` is where the record's data is stored, and under which policy.
    pub fn apply(
        &mut self,
        transaction: &mut Transaction,
        record: &Record,
        done: u64,
        data: (Origin, PolicyId),
    ) -> Result<Applied, FsError> {
        match record {
            Record::Unlink { path } => self.unlink(transaction, path)?,
            Record::Link { path, source } => {
                let id = self.find(transaction, source)?;
                let inode = self.own(transaction, id, path)?;
                let is_orphan = schema::orphans().get(transaction, &id.0)?.is_some();
                if is_orphan || inode.is_directory() && !edit::is_detached(&inode) {
                    return Err(FsError::NotPermitted);
                }
                let (directory, name) = self.place_for(transaction, path)?;
                edit::attach(transaction, (id, inode), directory, name, self.now)?
            }
            Record::Make { path, kind, attributes, created, device_number, target } => {
                let like = Inode::new(kind.into(), 0, Owner { user: 0, group: 0 }, time(*created)?);
                let (directory, name) = self.place_for(transaction, path)?;
                let there = find(transaction, directory.id, name)?;
                // The owner has put a volume at this path. The stream's directory stands for that volume, so
                // nothing is made.
                if like.is_directory()
                    && there.is_some_and(|entry| self.base.stubs.contains_key(&entry.inode))
                {
                    self.node = InodeId(0);
                    return Ok(Applied::Whole);
                }
                let mut inode =
                    Inode { device_number: *device_number, ..edit::blank(&like, &directory.inode) };
                self.node = transaction.add_inode()?;
                self.set_attributes(transaction, &mut inode, attributes)?;
                match (inode.kind, target.len()) {
                    (Kind::Symlink, 1..=MAX_TARGET_BYTES) => {
                        edit::set_target(transaction, self.node, &mut inode, target)
                    }
                    (Kind::Symlink, _) | (_, 1..) => return Err(FsError::Invalid),
                    _ => {}
                }
                edit::attach(transaction, (self.node, inode), directory, name, self.now)?
            }
            Record::Edit { path, attributes } => {
                self.node = self.find(transaction, &Source::New(path.clone()))?;
                let mut inode = self.own(transaction, self.node, path)?;
                self.set_attributes(transaction, &mut inode, attributes)?;
                if inode.is_untrimmed {
                    extents::trim_step(transaction, self.node, &mut inode, u64::MAX, EXTENTS_AT_ONCE)?;
                }
                inode.save(transaction, self.node);
                if inode.is_untrimmed {
                    return Ok(Applied::InPart(0));
                }
            }
            Record::Xattr { name, value } => {
                self.set_xattr(transaction, name, value.as_ref().map(|value| &value[..]))?
            }
            Record::Data { offset, length } => {
                let mut inode = self.file(transaction, *offset, (*length).into())?;
                if inode.policy != data.1 {
                    return Ok(Applied::NeedsPolicy(inode.policy));
                }
                let range = *offset..offset + u64::from(*length);
                extents::point_at(transaction, self.node, &mut inode, &range, data.0)?;
                inode.save(transaction, self.node);
            }
            Record::Hole { offset, length } => {
                return self.share(transaction, (*offset, *length), done, None);
            }
            Record::Share { offset, length, source, source_offset } => {
                return self.share(transaction, (*offset, *length), done, Some((source, *source_offset)));
            }
            Record::End => return Err(FsError::Invalid),
        }
        Ok(Applied::Whole)
    }

    /// Loads an inode. Fails if it is in another volume.
    fn own(&self, view: &dyn View, id: InodeId, path: &[u8]) -> Result<Inode, FsError> {
        let in_the_way = || VolumeError::InTheWay(String::from_utf8_lossy(path).into()).into();
        Some(Inode::load(view, id)?).filter(|inode| inode.volume == self.base.top.0).ok_or_else(in_the_way)
    }

    fn find(&self, view: &dyn View, source: &Source) -> Result<InodeId, FsError> {
        let (found, path) = match source {
            Source::Base(path) => (self.base.seen_in(view)?.find(&names_of(path)?)?, path),
            Source::New(path) => {
                let mut at = Some(self.base.top);
                for name in names_of(path)? {
                    at = at
                        .map(|directory| find(view, directory, name))
                        .transpose()?
                        .flatten()
                        .map(|entry| entry.inode);
                }
                (at, path)
            }
        };
        // Nothing below another volume's top is in this volume, so only the last inode needs checking.
        found.ok_or(FsError::NotFound).and_then(|id| self.own(view, id, path).map(|_| id))
    }

    /// The directory that a new path is in, and its last name.
    fn place_for<'p>(&mut self, view: &dyn View, path: &'p [u8]) -> Result<(Directory, &'p [u8]), FsError> {
        let name = *names_of(path)?.last().ok_or(FsError::Exists)?;
        let above = &path[..(path.len() - name.len()).saturating_sub(1)];
        let directory = match &self.recent {
            Some((recent, directory)) if recent == above => *directory,
            _ => self.find(view, &Source::New(above.to_vec().into()))?,
        };
        self.recent = Some((above.into(), directory));
        Ok((Directory::load(view, directory)?, name))
    }

    fn unlink(&mut self, transaction: &mut Transaction, path: &[u8]) -> Result<(), FsError> {
        self.recent = None;
        let names = names_of(path)?;
        let (name, above) = names.split_last().ok_or(FsError::Invalid)?;
        let directory = self.base.seen_in(transaction)?.find(above)?.ok_or(FsError::NotFound)?;
        // A name of another volume is left alone, whether that volume is still there or the owner has removed it.
        let found = self.base.seen_in(transaction)?.entry(directory, name)?;
        let Some(id) = found.filter(|id| !self.base.stubs.contains_key(id)) else { return Ok(()) };
        self.own(transaction, id, path)?;
        // Only a name of the base can go, so all that is new stays within reach of a revert.
        find(transaction, directory, name)?.filter(|entry| entry.inode == id).ok_or(FsError::NotFound)?;
        edit::detach(transaction, Directory::load(transaction, directory)?, name, self.now)
    }

    fn set_attributes(
        &self,
        transaction: &mut Transaction,
        inode: &mut Inode,
        new: &Attributes,
    ) -> Result<(), FsError> {
        if new.permissions > 0o7777 || new.size > 0 && inode.kind != Kind::File {
            return Err(FsError::Invalid);
        }
        inode.flags = Flags::from_bits(new.flags).ok_or(FsError::Invalid)?;
        (inode.permissions, inode.owner) = (new.permissions, Owner { user: new.user, group: new.group });
        (inode.accessed, inode.modified, inode.changed) =
            (time(new.accessed)?, time(new.modified)?, self.now);
        if inode.kind == Kind::File {
            extents::resize(transaction, self.node, inode, new.size)
        } else {
            Ok(())
        }
    }

    fn set_xattr(
        &self,
        transaction: &mut Transaction,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result<(), FsError> {
        xattr::check_name(name)?;
        if name.contains(&0) || value.is_some_and(|value| value.len() > xattr::MAX_BYTES) {
            return Err(FsError::Invalid);
        }
        value.filter(|_| [acl::ACCESS, acl::DEFAULT].contains(&name)).map(Acl::parse).transpose()?;
        let mut inode = self.own(transaction, self.node, name)?;
        xattr::store(transaction, self.node, &mut inode, name, value)?;
        inode.save(transaction, self.node);
        Ok(())
    }

    /// The inode that the records are about. Fails unless it is a regular file, and the range lies within it and is
    /// not empty.
    fn file(&self, view: &dyn View, offset: u64, length: u64) -> Result<Inode, FsError> {
        let inode = Inode::load_file(view, self.node)?;
        if length > 0 && file_range(offset, length)?.end <= inode.size {
            Ok(inode)
        } else {
            Err(FsError::Invalid)
        }
    }

    /// Without a source, the range becomes a hole.
    fn share(
        &self,
        transaction: &mut Transaction,
        (start, whole_length): (u64, u64),
        done: u64,
        source: Option<(&Source, u64)>,
    ) -> Result<Applied, FsError> {
        let (mut inode, offset) = (self.file(transaction, start, whole_length)?, start + done);
        let length = length_for_one_transaction(transaction, self.node, offset, whole_length - done)?;
        let (range, shared) = match source {
            None => (0..length, Vec::new()),
            Some((source, source_start)) => {
                let (id, whole) = (self.find(transaction, source)?, file_range(source_start, whole_length)?);
                let (base, first) = (self.base.seen_in(transaction)?, source_start + done);
                let view: &dyn View = if matches!(source, Source::Base(_)) { &base } else { transaction };
                if whole.end > Inode::load_file(view, id)?.size {
                    return Err(FsError::Invalid);
                }
                let range = first..first + length_for_one_transaction(view, id, first, length)?;
                (range.clone(), extents::within(view, id, &range)?)
            }
        };
        extents::replace_with_shared(transaction, (self.node, &mut inode), offset, &range, shared)?;
        inode.save(transaction, self.node);
        let done = done + (range.end - range.start);
        Ok(if done < whole_length { Applied::InPart(done) } else { Applied::Whole })
    }
}
