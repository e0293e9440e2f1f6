//! Reads the real filesystem back, as a model to compare with.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};
use std::rc::Rc;

use super::disk::Node as DiskNode;
use super::model::{Model, Node};
use super::operation::XATTR;
use super::world::World;
use crate::device::{CACHE_DIRECTORY, LABEL_PATHS};
use crate::fs::namespace::schema;
use crate::fs::{FsError, InodeId, Kind};
use crate::meta::Direction;
use crate::pool::Pool;
use crate::simulation::driver::Driver;

const READ_BYTES: usize = 7000;

pub struct Observed {
    pub model: Model,
    /// Ranges that gave an error, and are zeros in the model.
    pub unreadable: Vec<(InodeId, Range<usize>)>,
}

impl Observed {
    pub fn of(pool: &Pool) -> Result<Self, FsError> {
        let volumes = pool.parts().namespace.view(|view| schema::volumes().all(view))?.into_iter().skip(1);
        let volumes = volumes
            .filter(|(_, one)| !one.is_deleted)
            .map(|(id, one)| (InodeId(id), one.wants_pool_snapshots));
        let model = Model { nodes: BTreeMap::new(), volumes: volumes.collect() };
        let mut observed = Self { model, unreadable: Vec::new() };
        observed.visit(pool, InodeId::ROOT)?;
        for top in Vec::from_iter(observed.model.tops()) {
            observed.visit(pool, pool.fs().lookup(top, b".snapshots")?.0)?;
        }
        for &id in observed.model.nodes.keys() {
            assert_eq!(pool.fs().inode(id)?.links as usize, observed.model.links(id), "the links of {id:?}");
        }
        Ok(observed)
    }

    /// Whether everything that could be read is as in `expected`.
    pub fn matches(&self, expected: &Model) -> bool {
        let mut expected = expected.pruned(&BTreeSet::new());
        for (id, range) in &self.unreadable {
            let bytes = expected
                .nodes
                .get_mut(id)
                .and_then(|node| Rc::make_mut(&mut node.bytes).get_mut(range.clone()));
            bytes.unwrap_or_default().fill(0);
        }
        expected == self.model
    }

    fn visit(&mut self, pool: &Pool, id: InodeId) -> Result<(), FsError> {
        let inode = pool.fs().inode(id)?;
        let bytes = match inode.kind {
            Kind::File => self.read(pool, id, inode.size as usize)?,
            Kind::Symlink => pool.fs().symlink_target(id)?,
            _ => Vec::new(),
        };
        let mut node = Node {
            volume: InodeId(inode.volume),
            flags: inode.flags,
            ..Node::new(inode.kind, inode.permissions, bytes)
        };
        if !pool.fs().xattr_names(id)?.is_empty() {
            node.xattr = Some(pool.fs().xattr(id, XATTR)?);
        }
        for entry in pool.fs().list(id, 0, usize::MAX)? {
            assert_eq!(pool.fs().lookup(id, &entry.name)?.0, entry.id);
            self.visit(pool, entry.id)?;
            node.entries.insert(entry.name, entry.id);
        }
        self.model.nodes.insert(id, node);
        Ok(())
    }

    fn read(&mut self, pool: &Pool, id: InodeId, size: usize) -> Result<Vec<u8>, FsError> {
        let mut bytes = Vec::with_capacity(size);
        for offset in (0..size).step_by(READ_BYTES) {
            let end = size.min(offset + READ_BYTES);
            match pool.fs().read(id, offset as u64, READ_BYTES) {
                Ok(part) => bytes.extend(part),
                Err(FsError::Object(_)) => {
                    self.unreadable.push((id, offset..end));
                    bytes.resize(end, 0);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(bytes)
    }
}

#[track_caller]
pub fn assert_consistent(pool: &Pool) {
    let faults = pool.check(&mut |_| true).unwrap().faults;
    assert!(faults.is_empty(), "the metadata is inconsistent: {faults:#?}");
}

pub fn row_count(pool: &Pool) -> usize {
    pool.parts().namespace.view(|view| {
        let mut count = 0;
        let mut visit = |_: &[u8], _: &[u8]| {
            count += 1;
            ControlFlow::Continue(())
        };
        view.scan(&[], &[0xff], Direction::Ascending, &mut visit).unwrap();
        count
    })
}

/// Requires that the disks hold their labels and roots, one journal, and each live archive once.
pub fn assert_no_leak(world: &World, pool: &Pool) {
    let mut expected = Vec::new();
    let archives = |object: &crate::archive::ObjectInfo| {
        expected
            .extend((0..object.layout.scheme.width()).map(|index| format!("{}#{index}#d.data", object.id)));
    };
    pool.parts().catalog.each_object(archives).unwrap();
    let (mut found, mut journals) = (Vec::new(), BTreeSet::new());
    let members: Vec<usize> =
        pool.parts().objects.devices.online().map(|(_, slot)| slot.location.parse().unwrap()).collect();
    let machine = world.machine();
    for drive in members.into_iter().map(|member| &machine.drives[member]) {
        for (path, _) in drive.disk.names.iter().filter(|(_, node)| **node != DiskNode::Directory) {
            match path.rsplit_once('/') {
                None if LABEL_PATHS.contains(&path.as_str()) || path == "root" => {}
                Some(("quarantine" | "reserve" | CACHE_DIRECTORY, _)) => {}
                Some(("journal", name)) => drop(journals.insert(name.to_string())),
                _ => found.push(path.clone()),
            }
        }
    }
    for name in expected {
        let position =
            found.iter().position(|path| path.ends_with(&format!("/{name}")) && path.starts_with("objects"));
        found.swap_remove(position.unwrap_or_else(|| panic!("{name} is on no disk")));
    }
    assert_eq!(found, [""; 0], "files have leaked");
    assert_eq!(journals.len(), 1, "the journals: {journals:?}");
}

/// A line for each device and each live object, for traces.
pub fn describe_objects(pool: &Pool) -> String {
    let devices = &pool.parts().objects.devices;
    let mut lines: Vec<_> = devices
        .online()
        .map(|(device, slot)| format!("  device {device} on disk {}: {:?}", slot.location, slot.space()))
        .collect();
    let describe = |object: &crate::archive::ObjectInfo| {
        let places: Vec<_> =
            devices.online_places(object.id).iter().map(|place| (place.device.0, place.name.index)).collect();
        lines.push(format!(
            "  object {}, {}, {} bytes, on {places:?}",
            object.id, object.layout.scheme, object.length
        ));
    };
    pool.parts().catalog.each_object(describe).unwrap();
    lines.join("\n")
}
