//! The order of the collector's steps.

use crate::fs::{InodeId, Kind, NewInode, Owner, Writer};

#[test]
fn an_object_that_is_recorded_just_after_the_walk_is_not_freed() {
    let fs = crate::simulation::compressing_filesystem();
    let new = NewInode::new(Kind::File, 0o600, Owner { user: 1, group: 1 });
    let (file, _) = fs.create(InodeId::ROOT, Some(b"file"), &new).unwrap();
    fs.write(file, 0, b"the only copy", Writer::default()).unwrap();
    fs.collect_after(|spare| fs.walk_catalog(spare).and_then(|()| fs.flush())).unwrap();
    assert_eq!(fs.read(file, 0, 100).unwrap(), b"the only copy");
}
