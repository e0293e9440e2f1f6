//! The order of the collector's steps.

use super::Haste;
use crate::archive::{ArchiveName, Mark};
use crate::fs::{InodeId, Kind, NewInode, Owner, Writer};
use crate::ids::{DeviceId, ObjectId, PolicyId};
use crate::pool::Pool;

fn write(pool: &Pool, name: &[u8]) -> InodeId {
    let new = NewInode::new(Kind::File, 0o600, Owner { user: 1, group: 1 });
    let (file, _) = pool.fs().create(InodeId::ROOT, Some(name), &new).unwrap();
    pool.fs().write(file, 0, b"the only copy", Writer::default()).unwrap();
    file
}

#[test]
fn an_object_that_is_recorded_just_after_the_walk_is_not_freed() {
    let pool = crate::simulation::compressing_pool();
    let (file, garbage, write_path) =
        (write(&pool, b"file"), &pool.parts().garbage, &pool.parts().write_path);
    let object = ObjectId { epoch: 0, microseconds: 1 };
    let stray = ArchiveName { policy: PolicyId(0), partition: 0, object, index: 0, mark: Mark::None };
    pool.parts().objects.devices.inventory.add(DeviceId(0), stray);
    garbage
        .collect_after(Haste::Now, |spare| garbage.walk_catalog(spare).and_then(|()| write_path.flush()))
        .unwrap();
    assert_eq!((pool.parts().objects.removed_objects(), write_path.backlog().awaits_flush), (1, false));
    assert_eq!(pool.fs().read(file, 0, 100).unwrap(), b"the only copy");
}

#[test]
fn a_deleted_file_is_freed_without_a_walk_of_the_catalog() {
    let pool = crate::simulation::compressing_pool();
    let (garbage, write_path) = (&pool.parts().garbage, &pool.parts().write_path);
    let [kept, _] = [b"kept", b"gone"].map(|name| (write(&pool, name), write_path.flush().unwrap()).0);
    pool.fs().unlink(InodeId::ROOT, b"gone").unwrap();
    pool.parts().reclaimer.delete_orphans().unwrap();
    garbage.collect_after(Haste::Background, |_| panic!("the catalog was walked")).unwrap();
    assert_eq!(
        (pool.parts().objects.removed_objects(), pool.fs().read(kept, 0, 100).unwrap()),
        (1, b"the only copy".into())
    );
}

#[test]
fn a_live_object_that_the_ledger_has_lost_track_of_is_spared_by_the_walk() {
    let pool = crate::simulation::compressing_pool();
    let (file, parts) = (write(&pool, b"file"), pool.parts());
    parts.write_path.flush().and_then(|()| parts.garbage.collect()).unwrap();
    parts.objects.devices.inventory.release_unless(|_| false);
    parts.garbage.collect().unwrap();
    assert_eq!(
        (parts.objects.removed_objects(), pool.fs().read(file, 0, 100).unwrap()),
        (0, b"the only copy".into())
    );
}
