//! A tree by its paths, so that trees with other inode numbers can be compared.

use std::collections::{BTreeMap, BTreeSet};

use twox_hash::XxHash3_64;

use crate::clock::Timestamp;
use crate::fs::{Flags, InodeId, Kind, Owner};
use crate::pool::Pool;

/// All that a copy must keep of one inode.
#[derive(Clone, Debug, PartialEq)]
pub struct Looks {
    pub kind: Kind,
    permissions: u16,
    owner: Owner,
    pub flags: Flags,
    times: [Timestamp; 2],
    /// The size of a file and how much of it is no hole, and the hash of its bytes or of a symlink's target.
    contents: (u64, u64, u64),
    xattrs: Vec<(Vec<u8>, u64)>,
}

/// Each path starts with a slash, but for the top's, which is empty.
#[derive(Clone, Debug, PartialEq)]
pub struct Shape(pub BTreeMap<String, (InodeId, Looks)>);

pub fn is_at_or_below(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Shape {
    pub fn of(pool: &Pool, top: InodeId) -> Self {
        let (fs, mut shape, mut pending) = (pool.fs(), BTreeMap::new(), vec![(String::new(), top)]);
        while let Some((path, id)) = pending.pop() {
            let inode = fs.inode(id).unwrap();
            let contents = match inode.kind {
                Kind::File => {
                    // A hostile stream may make a file of any size.
                    let bytes = fs.read(id, 0, 1 << 20).unwrap();
                    (inode.size, inode.allocated, XxHash3_64::oneshot(&bytes))
                }
                Kind::Symlink => (0, 0, XxHash3_64::oneshot(&fs.symlink_target(id).unwrap())),
                _ => (0, 0, 0),
            };
            let hashed = |name: Vec<u8>| (name.clone(), XxHash3_64::oneshot(&fs.xattr(id, &name).unwrap()));
            let looks = Looks {
                kind: inode.kind,
                permissions: inode.permissions,
                owner: inode.owner,
                flags: inode.flags,
                times: [inode.accessed, inode.modified],
                contents,
                xattrs: fs.xattr_names(id).unwrap().into_iter().map(hashed).collect(),
            };
            for entry in fs.list(id, 0, usize::MAX).unwrap() {
                pending.push((format!("{path}/{}", entry.name.escape_ascii()), entry.id));
            }
            shape.insert(path, (id.own(), looks));
        }
        Self(shape)
    }

    /// The looks of each path, and the sets of paths that are hard links to one file.
    pub fn without_numbers(&self) -> (BTreeMap<&String, &Looks>, BTreeSet<Vec<&String>>) {
        let mut links = BTreeMap::<_, Vec<_>>::new();
        self.0.iter().for_each(|(path, (id, _))| links.entry(id).or_default().push(path));
        (self.0.iter().map(|(path, (_, looks))| (path, looks)).collect(), links.into_values().collect())
    }

    pub fn path_of(&self, id: InodeId) -> Option<&String> {
        self.0.iter().find(|(_, (other, _))| *other == id).map(|(path, _)| path)
    }
}
