//! Turns a snapshot, or its difference from an older one, into a stream.
//!
//! Names that have gone come first, then new names in the order of their paths, and then the changes to kept
//! files. The records follow from the two snapshots, so a second run gives the same ones, and can leave out
//! those that have arrived.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::sharing::{Known, Run};
use super::stream::{SENT_DATA_BYTES, StreamError, StreamWriter};
use crate::clock::Timestamp;
use crate::format::stream::{Attributes, Heading, Position, Record, Source};
use crate::fs::data::Reader;
use crate::fs::history::{Changes, Path, Paths, Seen, Tree, joined};
use crate::fs::namespace::extents::{self, length_for_one_transaction};
use crate::fs::namespace::schema::{self, Extent, Origin};
use crate::fs::namespace::steps::{ENTRIES_AT_ONCE, next_page};
use crate::fs::namespace::{Inode, InodeId, Kind, Namespace, TreeWalk, VolumeId, slices, snapshot};
use crate::fs::{FsError, Parts, VolumeError};

/// What to send.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sending {
    pub name: String,
    pub base: Option<String>,
    /// How many records the receiver has, and their hash.
    pub start: Option<(u64, u64)>,
}

pub struct Sender {
    namespace: Arc<Namespace>,
    reader: Arc<Reader>,
}

/// What is known of the base.
struct Base<'a> {
    changes: Changes<'a>,
    old_paths: Paths<'a>,
    /// One path for each inode that has lost a name.
    lost: HashMap<InodeId, Path>,
    /// How much of the base has been searched for data that new files share.
    searched: Searched,
}

#[derive(PartialEq)]
enum Searched {
    Nothing,
    ChangedFiles,
    Everything,
}

struct Send<'a> {
    sender: &'a Sender,
    tree: &'a Tree,
    stream: StreamWriter<'a>,
    base: Option<Base<'a>>,
    known: Known,
    /// For each new file with names that are still to come: its first path, and how many names are left.
    linked: HashMap<InodeId, (Path, u32)>,
    /// One path for each kept inode that has gained a name.
    gained: HashMap<InodeId, Path>,
}

const NO_PATH: FsError = FsError::Inconsistent("a snapshot has an inode that no path leads to");

fn time(time: Timestamp) -> (i64, u32) {
    (time.seconds, time.nanoseconds)
}

fn attributes(inode: &Inode) -> Attributes {
    Attributes {
        permissions: inode.permissions,
        user: inode.owner.user,
        group: inode.owner.group,
        size: if inode.kind == Kind::File { inode.size } else { 0 },
        accessed: time(inode.accessed),
        modified: time(inode.modified),
        flags: inode.flags.bits(),
    }
}

impl Sender {
    pub fn new(parts: &Parts) -> Self {
        Self { namespace: parts.namespace.clone(), reader: parts.reader.clone() }
    }

    pub fn send(
        &self,
        volume: VolumeId,
        sending: &Sending,
        output: &mut dyn Write,
    ) -> Result<(), StreamError> {
        let find = |name: &str| {
            self.namespace.view(|view| {
                let (id, snapshot) = snapshot::named(view, volume, name)?;
                Ok::<_, FsError>((Tree::of_snapshot(view, id)?, id, snapshot))
            })
        };
        let (tree, id, snapshot) = find(&sending.name)?;
        let base = sending.base.as_deref().map(find).transpose()?;
        if let Some((.., base)) = base.as_ref().filter(|(_, base, _)| *base >= id) {
            return Err(FsError::from(VolumeError::NotOlder(base.name.clone(), snapshot.name)).into());
        }
        let heading = Heading {
            identity: snapshot.identity(id),
            taken: time(snapshot.taken),
            name: snapshot.name,
            base: base.as_ref().map(|(_, id, base)| (base.name.clone(), base.identity(*id))),
            start: sending.start.map(|(records, shape)| Position { records, shape }).unwrap_or_default(),
        };
        let mut send = Send {
            sender: self,
            tree: &tree,
            stream: StreamWriter::new(output, &heading)?,
            base: None,
            known: Known::default(),
            linked: HashMap::new(),
            gained: HashMap::new(),
        };
        match &base {
            Some((old, ..)) => send.difference(Changes::between(&self.namespace, old, &tree)?)?,
            None => send.whole()?,
        }
        // A listing ends early if its snapshot is deleted, so both snapshots must still exist.
        send.base.as_ref().map_or(Ok(()), |base| base.changes.view(|_, _| Ok(())))?;
        send.stream.finish()
    }
}

impl<'a> Send<'a> {
    fn view<T>(&self, tree: &Tree, body: impl Fn(Seen) -> Result<T, FsError>) -> Result<T, FsError> {
        self.sender.namespace.view(|view| body(tree.seen_in(view)?))
    }

    fn whole(&mut self) -> Result<(), StreamError> {
        let top = self.tree.top;
        let (inode, xattrs) = self.view(self.tree, |seen| {
            seen.inode(top).and_then(|inode| Ok((inode.clone(), seen.xattrs(top, &inode)?)))
        })?;
        self.stream.write(&Record::Edit { path: Default::default(), attributes: attributes(&inode) })?;
        self.xattrs(BTreeMap::new(), xattrs)?;
        self.fill(top, Path::new())
    }

    fn difference(&mut self, changes: Changes<'a>) -> Result<(), StreamError> {
        let (namespace, touched) = (&*self.sender.namespace, Vec::from_iter(changes.touched.keys().copied()));
        let mut old_paths = Paths::new(namespace, changes.old, touched.iter().copied());
        let mut new_paths = Paths::new(namespace, changes.new, touched.iter().copied());
        let (mut removed, mut added) = (BTreeMap::new(), BTreeMap::new());
        for link in &changes.removed {
            removed.insert(old_paths.of_link(link)?.ok_or(NO_PATH)?, link.id);
        }
        for link in &changes.added {
            added.insert(new_paths.of_link(link)?.ok_or(NO_PATH)?, link.id);
        }
        removed
            .keys()
            .try_for_each(|path| self.stream.write(&Record::Unlink { path: path.clone().into() }))?;
        let lost = removed.into_iter().map(|(path, id)| (id, path)).collect();
        self.base = Some(Base { changes, old_paths, lost, searched: Searched::Nothing });
        for (path, id) in added {
            if self.add(id, &path)? {
                self.fill(id, path)?;
            }
        }
        touched.into_iter().try_for_each(|id| self.edit(id, &mut new_paths))
    }

    /// Sends all that is below a new directory.
    fn fill(&mut self, directory: InodeId, path: Path) -> Result<(), StreamError> {
        let mut pending = vec![(directory, path, 0)];
        while let Some((directory, path, after)) = pending.pop() {
            let page = self.view(self.tree, |seen| seen.list(directory, after, ENTRIES_AT_ONCE))?;
            pending.extend(next_page(&page).map(|after| (directory, path.clone(), after)));
            for (_, listed) in page {
                let path = joined(&path, &listed.name);
                if self.add(listed.inode, &path)? {
                    pending.push((listed.inode, path, 0));
                }
            }
        }
        Ok(())
    }

    /// Sends a new name. Returns whether it leads to a new directory.
    fn add(&mut self, id: InodeId, path: &Path) -> Result<bool, StreamError> {
        if let Some(source) = self.earlier_name(id)? {
            if let Source::Base(_) = source {
                self.gained.insert(id, path.clone());
            }
            return self.stream.write(&Record::Link { path: path.clone().into(), source }).map(|()| false);
        }
        let (inode, xattrs, target) = self.view(self.tree, |seen| {
            let inode = seen.inode(id)?;
            let target =
                if inode.kind == Kind::Symlink { schema::symlink_target(id).get(&seen, &())? } else { None };
            Ok((inode.clone(), seen.xattrs(id, &inode)?, target.unwrap_or_default()))
        })?;
        let Inode { kind, device_number, created, links, .. } = inode;
        let (kind, attributes, created) = (kind.into(), attributes(&inode), time(created));
        self.stream.write(&Record::Make {
            path: path.clone().into(),
            kind,
            attributes,
            created,
            device_number,
            target,
        })?;
        self.xattrs(BTreeMap::new(), xattrs)?;
        if !inode.is_directory() && links > 1 {
            self.linked.insert(id, (path.clone(), links - 1));
        }
        let (source, mut next) = (Rc::new(Source::New(path.clone().into())), 0);
        while next < inode.size && inode.allocated > 0 {
            let extents;
            (extents, next) = self.extents_from(self.tree, id, next..inode.size)?;
            extents.into_iter().try_for_each(|(offset, extent)| self.data((id, &source), offset, extent))?;
        }
        Ok(inode.is_directory())
    }

    /// A name under which the receiver has the inode already.
    fn earlier_name(&mut self, id: InodeId) -> Result<Option<Source>, FsError> {
        if let Some((path, left)) = self.linked.remove(&id) {
            self.linked.extend((left > 1).then(|| (id, (path.clone(), left - 1))));
            return Ok(Some(Source::New(path.into())));
        }
        let Some(base) = &mut self.base else { return Ok(None) };
        base.changes.kept(id)?.map(|_| base.source_of(id)?.ok_or(NO_PATH)).transpose()
    }

    /// A bounded number of a file's extents, and the offset that they reach.
    fn extents_from(
        &self,
        tree: &Tree,
        id: InodeId,
        range: Range<u64>,
    ) -> Result<(Vec<(u64, Extent)>, u64), FsError> {
        self.view(tree, |seen| {
            let end =
                range.start + length_for_one_transaction(&seen, id, range.start, range.end - range.start)?;
            Ok((extents::within(&seen, id, &(range.start..end))?, end))
        })
    }

    fn edit(&mut self, id: InodeId, new_paths: &mut Paths) -> Result<(), StreamError> {
        let Some(Base { changes, .. }) = &self.base else { return Ok(()) };
        let Some(pair) = changes.kept(id)? else { return Ok(()) };
        let ranges = if pair.1.kind == Kind::File { changes.changed_ranges(id, &pair)? } else { Vec::new() };
        let (had, has) = changes.view(|old, new| Ok((old.xattrs(id, &pair.0)?, new.xattrs(id, &pair.1)?)))?;
        if attributes(&pair.0) == attributes(&pair.1) && had == has && ranges.is_empty() {
            return Ok(());
        }
        let path = match self.gained.remove(&id) {
            Some(path) => path,
            None => new_paths.of(id)?.pop().ok_or(NO_PATH)?,
        };
        self.stream.write(&Record::Edit { path: path.clone().into(), attributes: attributes(&pair.1) })?;
        self.xattrs(had, has)?;
        let source = Rc::new(Source::New(path.into()));
        ranges.into_iter().try_for_each(|(Range { start: offset, end }, origin)| match origin {
            Some(origin) => self.data((id, &source), offset, Extent { length: end - offset, origin }),
            None => self.stream.write(&Record::Hole { offset, length: end - offset }),
        })
    }

    fn xattrs(
        &mut self,
        had: BTreeMap<Vec<u8>, Vec<u8>>,
        has: BTreeMap<Vec<u8>, Vec<u8>>,
    ) -> Result<(), StreamError> {
        for name in had.keys().filter(|name| !has.contains_key(*name)) {
            self.stream.write(&Record::Xattr { name: name.clone().into(), value: None })?;
        }
        let mut new = has.into_iter().filter(|(name, value)| had.get(name) != Some(value));
        new.try_for_each(|(name, value)| {
            self.stream.write(&Record::Xattr { name: name.into(), value: Some(value.into()) })
        })
    }

    fn data(
        &mut self,
        (id, own): (InodeId, &Rc<Source>),
        start: u64,
        extent: Extent,
    ) -> Result<(), StreamError> {
        let slices =
            self.sender.namespace.view(|view| slices::resolve(view, extent.origin, extent.length))?;
        let has_other_users = slices.iter().any(|(_, slice)| slice.references > 1);
        if has_other_users {
            self.search_base(extent.origin, slices.iter().any(|(_, slice)| slice.live_references() > 1))?;
        }
        let mut done = 0;
        while done < extent.length {
            let (offset, origin) = (start + done, extent.origin.skip(done));
            done += match self.known.first_of(origin, extent.length - done) {
                Ok(Run { length, source, source_offset }) => {
                    self.stream.write(&Record::Share {
                        offset,
                        length,
                        source: Source::clone(&source),
                        source_offset,
                    })?;
                    length
                }
                Err(length) => {
                    let length = length.min(SENT_DATA_BYTES as u64);
                    let read = || self.sender.reader.read(self.tree.number_of(id), offset, length as usize);
                    self.stream.write_with(&Record::Data { offset, length: length as u32 }, read)?;
                    length
                }
            };
        }
        if has_other_users {
            self.known.add(
                extent.origin,
                &Run { length: extent.length, source: own.clone(), source_offset: start },
            );
        }
        Ok(())
    }

    /// Searches the base for the data at `origin`, if that may be as old as the base. The whole base is walked only
    /// if two files have the data now.
    fn search_base(&mut self, origin: Origin, is_in_two_files: bool) -> Result<(), FsError> {
        let Some(mut base) = self.base.take() else { return Ok(()) };
        let old = base.changes.old;
        let next_pack = old.snapshot.as_ref().and_then(|(_, snapshot)| snapshot.next_pack);
        let may_have_it = next_pack.is_none_or(|next_pack| origin.pack < next_pack);
        if may_have_it && base.searched == Searched::Nothing {
            base.searched = Searched::ChangedFiles;
            for id in Vec::from_iter(base.changes.touched.keys().copied()) {
                self.learn(old, id, || base.source_of(id))?;
            }
        }
        if may_have_it
            && is_in_two_files
            && base.searched == Searched::ChangedFiles
            && self.known.first_of(origin, 1).is_err()
        {
            base.searched = Searched::Everything;
            let mut walk = TreeWalk::new(&self.sender.namespace);
            walk.enter(old.number_of(old.top), Path::new());
            while let Some(page) = walk.next_page()? {
                for entry in page.entries {
                    let path = || joined(&page.tag, &entry.name);
                    match entry.kind {
                        Kind::Directory => walk.enter(entry.id, path()),
                        Kind::File => {
                            self.learn(old, entry.id.own(), || Ok(Some(Source::Base(path().into()))))?
                        }
                        _ => {}
                    }
                }
            }
        }
        self.base = Some(base);
        Ok(())
    }

    /// Notes the extents of one of the base's files that something else refers to as well.
    fn learn(
        &mut self,
        old: &Tree,
        id: InodeId,
        mut find: impl FnMut() -> Result<Option<Source>, FsError>,
    ) -> Result<(), FsError> {
        let inode = self.view(old, |seen| seen.real(id))?.filter(|inode| inode.allocated > 0);
        let (size, mut next, mut source) = (inode.map_or(0, |inode| inode.size), 0, None);
        while next < size {
            let extents;
            (extents, next) = self.extents_from(old, id, next..size)?;
            for (source_offset, Extent { origin, length }) in extents {
                let slices = self.sender.namespace.view(|view| slices::in_use(view, origin, length))?;
                if slices.iter().all(|(_, slice)| slice.references < 2) {
                    continue;
                }
                if source.is_none() {
                    source = find()?.map(Rc::new);
                }
                let Some(source) = source.clone() else { return Ok(()) };
                self.known.add(origin, &Run { length, source, source_offset });
            }
        }
        Ok(())
    }
}

impl Base<'_> {
    fn source_of(&mut self, id: InodeId) -> Result<Option<Source>, FsError> {
        let path = self
            .lost
            .get(&id)
            .cloned()
            .map_or_else(|| Ok::<_, FsError>(self.old_paths.of(id)?.pop()), |path| Ok(Some(path)))?;
        Ok(path.map(|path| Source::Base(path.into())))
    }
}
