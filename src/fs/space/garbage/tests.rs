//! The order of the collector's steps.

use crate::fs::{InodeId, Kind, NewInode, Owner, Writer};

#[test]
fn an_object_that_is_recorded_just_after_the_walk_is_not_freed() {
    let pool = crate::simulation::compressing_pool();
    let new = NewInode::new(Kind::File, 0o600, Owner { user: 1, group: 1 });
    let (file, _) = pool.fs().create(InodeId::ROOT, Some(b"file"), &new).unwrap();
    pool.fs().write(file, 0, b"the only copy", Writer::default()).unwrap();
    let (garbage, write_path) = (&pool.parts().garbage, &pool.parts().write_path);
    garbage.collect_after(|spare| garbage.walk_catalog(spare).and_then(|()| write_path.flush())).unwrap();
    assert_eq!(pool.fs().read(file, 0, 100).unwrap(), b"the only copy");
}
