//! Finds the paths of inodes in one state.

use std::collections::{BTreeSet, HashMap};

use super::changes::links_in;
use super::{Link, Seen, Tree};
use crate::fs::FsError;
use crate::fs::namespace::directory::check_name;
use crate::fs::namespace::{InodeId, Kind, Namespace, TreeWalk, names, schema};

/// Names from a volume's top, with slashes between them. The top's own is empty.
pub type Path = Vec<u8>;

pub fn joined(directory: &[u8], name: &[u8]) -> Path {
    if directory.is_empty() { name.into() } else { [directory, b"/", name].concat() }
}

pub fn is_at_or_below(path: &[u8], top: &[u8]) -> bool {
    top.is_empty() || path.strip_prefix(top).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
}

/// The names of a path. `None` unless each is a name that a directory could have, which `..` is not.
pub fn parts_of(path: &[u8]) -> Option<Vec<&[u8]>> {
    let names = path.split(|byte| *byte == b'/').filter(|_| !path.is_empty());
    names.map(|name| check_name(name).ok().map(|()| name)).collect()
}

/// `None` if the directory has gone.
pub(super) fn name_of_directory(seen: Seen, id: InodeId) -> Result<Option<Vec<u8>>, FsError> {
    let Some(inode) = seen.real(id)? else { return Ok(None) };
    names::in_parent(&seen, id, (inode.parent, inode.position))
}

/// Finds paths in one tree. The present changes meanwhile, so an inode there may turn out to have no path.
pub struct Paths<'a> {
    namespace: &'a Namespace,
    tree: &'a Tree,
    /// The files that may be asked for.
    wanted: BTreeSet<InodeId>,
    directories: HashMap<InodeId, Path>,
    /// The names of the directories whose place is not recorded, from the listings that were searched for one.
    searched: HashMap<InodeId, Vec<u8>>,
    /// The paths of the wanted files, once one of them has needed a walk.
    walked: Option<HashMap<InodeId, Vec<Path>>>,
}

impl<'a> Paths<'a> {
    pub fn new(namespace: &'a Namespace, tree: &'a Tree, wanted: impl IntoIterator<Item = InodeId>) -> Self {
        let (wanted, directories) = (wanted.into_iter().collect(), [(tree.top, Path::new())].into());
        Self { namespace, tree, wanted, directories, searched: HashMap::new(), walked: None }
    }

    pub fn of_link(&mut self, link: &Link) -> Result<Option<Path>, FsError> {
        Ok(self.of_directory(link.directory)?.map(|directory| joined(&directory, &link.name)))
    }

    fn of_directory(&mut self, id: InodeId) -> Result<Option<Path>, FsError> {
        let (mut on_the_way, mut seen, mut at) = (Vec::new(), BTreeSet::new(), id);
        while !self.directories.contains_key(&at) {
            let Some((parent, name)) = self.step_up(at)?.filter(|_| seen.insert(at)) else { return Ok(None) };
            on_the_way.push((at, name));
            at = parent;
        }
        for (below, name) in on_the_way.into_iter().rev() {
            let path = joined(&self.directories[&at], &name);
            self.directories.insert(below, path);
            at = below;
        }
        Ok(self.directories.get(&id).cloned())
    }

    fn step_up(&mut self, id: InodeId) -> Result<Option<(InodeId, Vec<u8>)>, FsError> {
        let Some(inode) = self.view(|seen| seen.real(id))? else { return Ok(None) };
        if inode.position != 0 {
            return Ok(self.view(|seen| name_of_directory(seen, id))?.map(|name| (inode.parent, name)));
        }
        if !self.searched.contains_key(&id) {
            let links = links_in(self.namespace, self.tree, inode.parent)?;
            self.searched.extend(links.into_iter().map(|link| (link.id, link.name)));
        }
        Ok(self.searched.remove(&id).map(|name| (inode.parent, name)))
    }

    /// All the paths of a directory or of a wanted file, in order.
    pub fn of(&mut self, id: InodeId) -> Result<Vec<Path>, FsError> {
        let Some(inode) = self.view(|seen| seen.real(id))? else { return Ok(Vec::new()) };
        if inode.is_directory() {
            return Ok(Vec::from_iter(self.of_directory(id)?));
        }
        let mut paths = Vec::new();
        match self.view(|seen| names::places(&seen, id, &inode))? {
            None => paths.extend(self.walked()?.get(&id).into_iter().flatten().cloned()),
            Some(places) => {
                for place in places {
                    let listed =
                        self.view(|seen| schema::listing(place.directory).get(&seen, &place.position))?;
                    let Some(listed) = listed.filter(|listed| listed.inode == id) else { continue };
                    paths.extend(self.of_link(&Link {
                        directory: place.directory,
                        name: listed.name.into_vec(),
                        id,
                    })?);
                }
            }
        }
        paths.sort();
        Ok(paths)
    }

    /// Walks the whole tree, once. Only files that are older than the pool's volumes need that.
    fn walked(&mut self) -> Result<&HashMap<InodeId, Vec<Path>>, FsError> {
        if self.walked.is_none() {
            let (mut found, mut walk) = (HashMap::<_, Vec<_>>::new(), TreeWalk::new(self.namespace));
            walk.enter(self.tree.number_of(self.tree.top), Path::new());
            while let Some(page) = walk.next_page()? {
                for entry in page.entries {
                    let (id, path) = (entry.id.own(), || joined(&page.tag, &entry.name));
                    if entry.kind == Kind::Directory && !self.tree.stubs.contains_key(&id) {
                        walk.enter(entry.id, path());
                    } else if self.wanted.contains(&id) {
                        found.entry(id).or_default().push(path());
                    }
                }
            }
            // A walk ends early if its snapshot is deleted, so the snapshot must still exist.
            self.view(|_| Ok(()))?;
            self.walked = Some(found);
        }
        Ok(self.walked.get_or_insert_default())
    }

    fn view<T>(&self, body: impl Fn(Seen) -> Result<T, FsError>) -> Result<T, FsError> {
        self.namespace.view(|view| body(self.tree.seen_in(view)?))
    }
}
