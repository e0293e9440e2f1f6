//! The checkpoints that a root names give back exactly the keys, at any point of any lap.

use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::meta::tests::{Batch, Disks, END, Model, apply, batches, cases, changes_of};

fn rows_of(index: &Index) -> Model {
    let reader = index.reader().unwrap();
    let rows = reader.range(&[], END).unwrap().map(Result::unwrap);
    rows.map(|(key, value)| (key.value().to_vec(), value.value().to_vec())).collect()
}

/// A writer of checkpoints, and the keys that they should hold.
struct Writer {
    disks: Disks,
    index: Index,
    stamp: Stamp,
    model: Model,
    laps: usize,
}

impl Writer {
    fn new() -> Self {
        let disks = Disks::new("1+1");
        let (index, stamp) = rebuilt(&disks);
        Self { disks, index, stamp, model: Model::new(), laps: 0 }
    }

    fn checkpoint(&mut self, batch: &Batch, stretch_bytes: usize) {
        let Disks { objects, root, .. } = &mut self.disks;
        let changes = changes_of([batch]);
        let written =
            write(objects, &root.cipher, &self.index, &changes, &self.stamp, stretch_bytes).unwrap();
        let ids = |root: &Root| root.objects().iter().map(|object| object.id).collect::<BTreeSet<_>>();
        let before = ids(root);
        written.add_to(root);
        objects.remove_objects(&(&before - &ids(root)));
        self.laps += usize::from(written.stamp.next_key.is_empty());
        self.stamp = written.stamp;
        apply(&mut self.model, batch);
    }
}

fn rebuilt(disks: &Disks) -> (Index, Stamp) {
    let file: Arc<dyn IndexFile> = Arc::new(disks.file());
    rebuild_index(&disks.objects, &disks.root, &file).unwrap()
}

proptest! {
    #![proptest_config(cases(100))]

    /// The steps are repeated until the stretches have made three laps.
    #[test]
    fn an_index_that_is_rebuilt_after_any_checkpoint_has_exactly_the_keys(
        first in batches(80, 20),
        steps in vec((batches(3, 20), 1..150usize, any::<bool>()), 1..25),
    ) {
        let mut writer = Writer::new();
        writer.checkpoint(&first, 1);
        for (number, (batch, stretch_bytes, restarts)) in steps.iter().cycle().enumerate() {
            if number >= steps.len() && writer.laps > 3 {
                break;
            }
            writer.checkpoint(batch, *stretch_bytes);
            let (index, stamp) = rebuilt(&writer.disks);
            prop_assert_eq!(&rows_of(&index), &writer.model);
            prop_assert_eq!(&rows_of(&writer.index), &writer.model);
            prop_assert_eq!(&stamp.next_key, &writer.stamp.next_key);
            if *restarts {
                (writer.index, writer.stamp) = (index, stamp);
            }
        }
    }
}
