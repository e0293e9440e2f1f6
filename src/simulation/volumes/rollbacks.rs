//! What a run requires of rollbacks and clones.

use std::collections::{BTreeMap, BTreeSet};

use super::run::{Run, trace};
use super::shape::{Looks, Shape, is_at_or_below};
use crate::fs::{Divider, FsError, History, InodeId, Kind, NewInode, Rollback, VolumeError};
use crate::pool::Pool;
use crate::simulation::world::OWNER;

/// What each path must be. `None` where a path must exist, and may look as before or as in the snapshot.
type Expected = BTreeMap<String, Option<Looks>>;

fn fits(shape: &Shape, expected: &Expected) -> bool {
    shape.0.keys().eq(expected.keys())
        && shape
            .0
            .values()
            .zip(expected.values())
            .all(|((_, looks), wanted)| wanted.as_ref().is_none_or(|wanted| wanted == looks))
}

/// `live`, with each of `volumes` at the snapshot's path for it if only a directory above it has been renamed. A
/// rollback that renames that directory back takes the volume along.
fn with_volumes_carried(live: &Shape, then: &Shape, volumes: &BTreeSet<InodeId>) -> Shape {
    let place = |shape: &Shape, path: &str| {
        path.rsplit_once('/').map(|(above, name)| (shape.0[above].0, name.to_string()))
    };
    let mut moves = Vec::new();
    for (new, (id, _)) in live.0.iter().filter(|(_, (id, _))| volumes.contains(id)) {
        let old = then.0.iter().find(|(_, (was, _))| was == id).map(|(path, _)| path);
        moves.extend(
            old.filter(|old| *old != new && place(live, new) == place(then, old)).map(|old| (new, old)),
        );
    }
    // The moves are in the order of their paths, so the last that fits is that of the innermost volume.
    let moved = |path: &str| {
        let (new, old) = moves.iter().rfind(|(new, _)| is_at_or_below(path, new))?;
        Some(format!("{old}{}", &path[new.len()..]))
    };
    let mut carried = live.0.clone();
    carried.retain(|path, _| {
        moves.iter().all(|(new, old)| !is_at_or_below(path, new) && !is_at_or_below(path, old))
    });
    carried.extend(live.0.iter().filter_map(|(path, found)| Some((moved(path)?, found.clone()))));
    Shape(carried)
}

impl Run {
    /// The volume's tree after a rollback of `asked`. It leaves alone the paths of volumes that the snapshot or
    /// the present leave out, and of those that came to their place later.
    fn expect(
        &self,
        volume: InodeId,
        (live, then): (&Shape, &Shape),
        stubs: &[&String],
        asked: &[String],
    ) -> Expected {
        let is_entered = |path: &str| asked.iter().any(|inner| inner != path && is_at_or_below(inner, path));
        let is_apart = |(path, (id, _)): &(&String, &(InodeId, Looks))| {
            let is_later = then.0.get(*path).is_none_or(|(old, _)| old != id) && !is_entered(path);
            *id != volume
                && self.model.volumes.contains_key(id)
                && (self.model.is_left_out(*id, volume) || is_later)
        };
        let apart =
            Vec::from_iter(live.0.iter().filter(is_apart).map(|(path, _)| path).chain(stubs.iter().copied()));
        let goes_back = |path: &str| {
            asked.iter().any(|top| is_at_or_below(path, top))
                && !apart.iter().any(|top| is_at_or_below(path, top))
        };
        let restored =
            BTreeSet::from_iter(then.0.iter().filter(|(path, _)| goes_back(path)).map(|(_, (id, _))| *id));
        let mut expected = Expected::new();
        for (path, (id, looks)) in live.0.iter().filter(|(path, _)| !goes_back(path)) {
            // A file that is rolled back under one name is so under all.
            expected.insert(
                path.clone(),
                (looks.kind == Kind::Directory || !restored.contains(id)).then(|| looks.clone()),
            );
        }
        expected.extend(
            then.0
                .iter()
                .filter(|(path, _)| goes_back(path))
                .map(|(path, (_, looks))| (path.clone(), Some(looks.clone()))),
        );
        // A volume that has been deleted since comes back as the empty directory that the snapshot has.
        for path in stubs.iter().filter(|path| !self.model.volumes.contains_key(&then.0[**path].0)) {
            let is_reached = !apart.iter().any(|top| top != path && is_at_or_below(path, top));
            if is_reached && asked.iter().any(|top| is_at_or_below(path, top)) {
                expected.entry((*path).clone()).or_default();
            }
        }
        for path in Vec::from_iter(expected.keys().cloned()) {
            path.match_indices('/').for_each(|(end, _)| _ = expected.entry(path[..end].into()).or_default());
        }
        expected
    }

    pub fn roll_back(&mut self) {
        let Some((volume, name, top)) = self.draw_snapshot() else { return };
        let pool = self.site.pool();
        let (live, then, outside) =
            (Shape::of(pool, volume), Shape::of(pool, top), Shape::of(pool, InodeId::ROOT));
        let source = Rollback::new(pool.parts()).source(volume.0, &name, &[]).unwrap().1;
        let stubs = Vec::from_iter(
            then.0.iter().filter(|(_, (id, _))| source.stubs.contains_key(id)).map(|(path, _)| path),
        );
        let count = self.random.usize(..4).saturating_sub(1);
        let chosen = self.random.choose_multiple(then.0.keys().skip(1).cloned(), count);
        let paths = Vec::from_iter(chosen.iter().map(|path| path.as_bytes()[1..].to_vec()));
        trace(|| format!("roll {volume:?} back to {name} at {chosen:?}"));
        let asked = if paths.is_empty() { vec![String::new()] } else { chosen };
        let expected = self.expect(volume, (&live, &then), &stubs, &asked);
        let volumes = self.model.volumes.keys().copied().filter(|_| paths.is_empty()).collect();
        let carried = with_volumes_carried(&live, &then, &volumes);
        let if_carried = self.expect(volume, (&carried, &then), &stubs, &asked);

        let look = |pool: &Pool| {
            let now = Shape::of(pool, volume);
            assert!(
                now == live || fits(&now, &expected) || fits(&now, &if_carried),
                "half a rollback shows: {now:#?}"
            );
        };
        let mut kept_as = None;
        let work = &mut |pool: &Pool, watch: &mut dyn FnMut(u64) -> bool| {
            Rollback::new(pool.parts())
                .roll_back(volume.0, &name, &paths, watch)
                .map(|done| kept_as = done.kept_as)
        };
        let outcome = self.interrupt(work, &look);
        let (pool, had_volumes) = (self.site.pool(), !self.model.volumes.is_empty() || !stubs.is_empty());
        let now = Shape::of(pool, volume);
        let what = match outcome {
            Some(Ok(())) => {
                assert!(fits(&now, &expected) || fits(&now, &if_carried), "{now:#?} is not {expected:#?}");
                let before = if fits(&now, &expected) { &live } else { &carried };
                for (path, was) in before.0.iter().filter(|(_, (_, looks))| looks.flags.protects()) {
                    assert_eq!(now.0.get(path), Some(was), "the protected {path:?} was rolled back");
                }
                let kept =
                    pool.fs().lookup(InodeId::snapshots_of(volume.0), kept_as.unwrap().as_bytes()).unwrap().0;
                assert!(had_volumes || Shape::of(pool, kept) == live, "the replaced state was not kept");
                if paths.is_empty()
                    && then.0.values().all(|(id, _)| !source.covered.contains(&id.0) || *id == volume)
                    && !had_volumes
                {
                    assert!(now.without_numbers() == then.without_numbers(), "hard links have changed");
                    let left = History::new(pool.parts()).diff(volume.0, &name, None).unwrap();
                    assert!(left.is_empty() || now != then, "{left:?}");
                }
                if paths.is_empty() { "rollbacks" } else { "rollbacks of paths" }
            }
            Some(Err(FsError::Volume(
                VolumeError::InTheWay(_) | VolumeError::NotCovered(_) | VolumeError::BelowAFile(_),
            ))) => {
                assert!(
                    now == live && (had_volumes || !paths.is_empty()),
                    "a refused rollback changed the tree"
                );
                "refused rollbacks"
            }
            Some(Err(FsError::Volume(VolumeError::Protected(_)))) => {
                assert!(now == live && live.0.values().any(|(_, looks)| looks.flags.protects()));
                "refused rollbacks"
            }
            Some(Err(error)) => panic!("{error}"),
            None => {
                look(pool);
                "interrupted rollbacks"
            }
        };
        let own = outside.path_of(volume).unwrap();
        let others = |shape: &Shape| {
            Vec::from_iter(shape.0.clone().into_iter().filter(|(path, _)| !is_at_or_below(path, own)))
        };
        assert!(
            others(&Shape::of(pool, InodeId::ROOT)) == others(&outside),
            "a rollback reached outside its volume"
        );
        self.count(what);
        self.adopt(&BTreeSet::new());
    }

    pub fn clone_snapshot(&mut self) {
        let Some((volume, name, top)) = self.draw_snapshot().filter(|_| self.has_room_for_a_volume()) else {
            return;
        };
        let (pool, new) = (self.site.pool(), NewInode::new(Kind::Directory, 0o700, OWNER));
        let Ok((clone, _)) = pool.fs().create(InodeId::ROOT, Some(b"e"), &new) else { return };
        trace(|| format!("clone {name} of {volume:?} as {clone:?}"));
        Divider::new(pool.parts()).divide(clone, &mut |_| true).unwrap();
        let (empty, then) = (Shape::of(pool, clone), Shape::of(pool, top));
        let is_whole = |pool: &Pool| Shape::of(pool, clone).without_numbers() == then.without_numbers();
        let look =
            |pool: &Pool| assert!(is_whole(pool) || Shape::of(pool, clone) == empty, "half a clone shows");
        let work = &mut |pool: &Pool, watch: &mut dyn FnMut(u64) -> bool| {
            let rollback = Rollback::new(pool.parts());
            rollback.fill_clone(&rollback.source(volume.0, &name, &[])?.1, clone.0, watch)
        };
        match self.interrupt(work, &look) {
            Some(outcome) => assert!(outcome.is_ok() && is_whole(self.site.pool()), "{outcome:?}"),
            None => look(self.site.pool()),
        }
        self.count("clones");
        self.adopt(&BTreeSet::new());
    }
}
