//! Makes files that have all the rows of large ones, and no data.

use super::namespace::schema::{Origin, StoredPack};
use super::namespace::{Inode, InodeId, Kind, NewInode, Owner, PackRecord, Transaction, extents};
use super::{Filesystem, FsError, Parts};
use crate::archive::ObjectInfo;
use crate::ids::PolicyId;

const OBJECT_BYTES: u32 = 64 << 20;
const OBJECTS_IN_A_FILE: u64 = 16;
const FILES_IN_A_DIRECTORY: u64 = 100;

/// Adds files at `/stand-ins/DIRECTORY/FILE`, with about `objects` objects in all. `store` is given each object
/// before its rows are made.
pub fn add(parts: &Parts, objects: u64, store: &mut dyn FnMut(&ObjectInfo)) -> Result<(), FsError> {
    let (fs, layout) = (Filesystem::new(parts), parts.objects.topology().default_policy.layout);
    let make = |parent, name: String, kind| {
        let new = NewInode::new(kind, 0o755, Owner { user: 0, group: 0 });
        fs.create(parent, Some(name.as_bytes()), &new).map(|(id, _)| id)
    };
    let (top, mut directory) = (make(InodeId::ROOT, "stand-ins".into(), Kind::Directory)?, InodeId::ROOT);
    for number in 0..objects.div_ceil(OBJECTS_IN_A_FILE) {
        if number.is_multiple_of(FILES_IN_A_DIRECTORY) {
            directory = make(top, (number / FILES_IN_A_DIRECTORY).to_string(), Kind::Directory)?;
        }
        let file = make(directory, (number % FILES_IN_A_DIRECTORY).to_string(), Kind::File)?;
        for _ in 0..OBJECTS_IN_A_FILE {
            // A put that is never written to gives out the id, and keeps the object from being freed meanwhile.
            let put = parts.objects.start_put(PolicyId::DEFAULT, None)?;
            let checksum = fastrand::u128(..).to_le_bytes();
            let object = ObjectInfo {
                id: put.id(),
                policy: PolicyId::DEFAULT,
                layout,
                length: OBJECT_BYTES,
                checksum,
            };
            store(&object);
            parts.namespace.change(|transaction| append(transaction, file, object))?;
        }
        parts.objects.devices.refresh();
    }
    Ok(())
}

fn append(transaction: &mut Transaction, file: InodeId, object: ObjectInfo) -> Result<(), FsError> {
    let (pack, mut inode) = (transaction.add_pack(object.policy)?, Inode::load_file(transaction, file)?);
    let range = inode.size..inode.size + u64::from(object.length);
    extents::point_at(transaction, file, &mut inode, &range, Origin { pack, offset: 0 })?;
    inode.save(transaction, file);
    let stored = StoredPack {
        object,
        length: object.length,
        piece_bytes: 32 << 10,
        is_compressed: false,
        salt: None,
        is_prefix: false,
        is_resident: false,
    };
    let mut record = PackRecord::default();
    record.set_stored(pack, &stored, None);
    transaction.record_pack(&record);
    Ok(())
}
