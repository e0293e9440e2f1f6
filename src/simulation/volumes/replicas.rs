//! What a run requires of a copy in another pool, whose streams break off and whose machine crashes.

use super::run::{Run, Site, trace};
use super::shape::Shape;
use crate::fs::{FsError, InodeId, Kind, NewInode, Receiver, Rollback, Sender, Sending, StreamError};
use crate::pool::Pool;
use crate::simulation::driver::Driver;
use crate::simulation::observe::assert_consistent;
use crate::simulation::world::OWNER;

pub struct Replica {
    site: Site,
    /// The volume in the run's own pool.
    source: InodeId,
    top: InodeId,
    /// The snapshots that were received, each with its name and its top in the source.
    received: Vec<(String, InodeId, Shape)>,
}

fn snapshot_of(pool: &Pool, volume: InodeId, name: &str) -> InodeId {
    pool.fs().lookup(InodeId::snapshots_of(volume.0), name.as_bytes()).unwrap().0
}

impl Run {
    pub fn replicate(&mut self) {
        let has_base = |replica: &Replica| {
            replica.received.last().is_some_and(|(_, top, _)| self.model.nodes.contains_key(top))
        };
        let replica = self.replica.take().filter(has_base).or_else(|| {
            let (source, ..) = self.draw_snapshot()?;
            let mut site = Site::new(&mut self.random);
            site.mount();
            let new = NewInode::new(Kind::Directory, 0o700, OWNER);
            let top = match self.random.u8(..8) {
                0 => InodeId::ROOT,
                _ => site.pool().fs().create(InodeId::ROOT, Some(b"copy"), &new).unwrap().0,
            };
            Some(Replica { site, source, top, received: Vec::new() })
        });
        let Some(mut replica) = replica else { return };
        let base = replica.received.last().map(|(name, top, _)| (name.clone(), *top));
        let is_new = |(name, top): &(&Vec<u8>, &InodeId)| {
            base.as_ref().is_none_or(|base| **top > base.1)
                && replica.received.iter().all(|(old, ..)| old.as_bytes() != *name)
        };
        let newer = Vec::from_iter(self.model.snapshots(replica.source).iter().filter(is_new));
        if let Some((name, &top)) = self.random.choice(newer) {
            let name = String::from_utf8(name.clone()).unwrap();
            self.send(&mut replica, Sending { name, base: base.map(|base| base.0), start: None }, top);
        }
        self.replica = Some(replica);
    }

    fn send(&mut self, replica: &mut Replica, whole: Sending, source_top: InodeId) {
        trace(|| format!("send {whole:?} of {:?}", replica.source));
        let (top, wanted) = (replica.top, Shape::of(self.site.pool(), source_top));
        let is_open = !replica.site.pool().fs().inode(top).unwrap().flags.protects();
        if let Some(base) = whole.base.as_ref().filter(|_| is_open && self.random.u8(..8) == 0) {
            let (pool, stream) = (replica.site.pool(), self.stream(replica.source, &whole));
            pool.fs().create(top, Some(b"by hand"), &NewInode::new(Kind::File, 0o600, OWNER)).unwrap();
            let refused = Receiver::new(pool.parts()).receive(top, None, &mut &stream[..], &mut |_| true);
            assert!(matches!(refused, Err(StreamError::Changed { .. })), "{refused:?}");
            let kept = Rollback::new(pool.parts())
                .roll_back(top.0, base, &[], &mut |_| true)
                .unwrap()
                .kept_as
                .unwrap();
            pool.snapshots().delete(top.0, &kept, &kept).unwrap();
            self.count("copies that were changed by hand");
        }
        let before = Shape::of(replica.site.pool(), top);
        let is_whole = |pool: &Pool| Shape::of(pool, top).without_numbers() == wanted.without_numbers();
        let look =
            |pool: &Pool| assert!(Shape::of(pool, top) == before || is_whole(pool), "half a stream shows");
        loop {
            let partial = Receiver::new(replica.site.pool().parts()).copies(top).unwrap().partial;
            let start = partial
                .map(|partial| (partial.records, partial.shape.parse().unwrap()))
                .filter(|_| self.random.bool());
            let mut stream = self.stream(replica.source, &Sending { start, ..whole.clone() });
            let (at, harm) = (self.random.usize(..stream.len()), self.random.u8(..6));
            match harm {
                0 => stream.truncate(at),
                1 => stream[at] ^= 1 << self.random.u8(..8),
                _ => {}
            }
            let work = &mut |pool: &Pool, watch: &mut dyn FnMut(u64) -> bool| {
                Receiver::new(pool.parts()).receive(top, None, &mut &stream[..], watch).map(drop)
            };
            match replica.site.interrupt(&mut self.random, work, &look) {
                Some(Ok(())) if harm > 1 => break,
                Some(Err(
                    StreamError::Ended
                    | StreamError::Damaged(_)
                    | StreamError::NotAStream
                    | StreamError::UnknownVersion(_),
                )) if harm <= 1 => {}
                Some(other) => panic!("with harm {harm}: {other:?}"),
                None => {}
            }
            self.count("interrupted streams");
            look(replica.site.pool());
            self.meddle(replica, &before);
        }
        let pool = replica.site.pool();
        assert!(is_whole(pool), "the copy {:#?} is not {wanted:#?}", Shape::of(pool, top));
        replica.received.push((whole.name, source_top, wanted));
        pool.tidy_step().and_then(|()| pool.gc()).unwrap();
        assert_consistent(pool);
        for (name, _, shape) in &replica.received {
            let copy = Shape::of(pool, snapshot_of(pool, top, name));
            assert!(copy.without_numbers() == shape.without_numbers(), "the copy of {name} has changed");
        }
        self.count(if whole.base.is_some() { "differences that were sent" } else { "whole streams" });
    }

    /// Does what an owner might, while a stream has been received in part.
    fn meddle(&mut self, replica: &Replica, before: &Shape) {
        let (pool, top) = (replica.site.pool(), replica.top);
        let receiver = Receiver::new(pool.parts());
        if receiver.copies(top).unwrap().partial.is_none() {
            return;
        }
        let refused = pool.fs().create(top, Some(b"by hand"), &NewInode::new(Kind::File, 0o600, OWNER));
        assert!(matches!(refused, Err(FsError::Receiving | FsError::NotPermitted)));
        match self.random.u8(..6) {
            0 => {
                receiver.abort(top.0, &mut |_| true).unwrap().unwrap();
                assert!(Shape::of(pool, top) == *before, "an abort left a trace");
            }
            1 if top != InodeId::ROOT => drop(pool.take_snapshot(&self.random.u32(..).to_string()).unwrap()),
            2 => drop(pool.tidy_step().and_then(|()| pool.gc()).unwrap()),
            _ => {}
        }
        assert_consistent(pool);
    }

    fn stream(&self, volume: InodeId, sending: &Sending) -> Vec<u8> {
        let mut stream = Vec::new();
        Sender::new(self.site.pool().parts()).send(volume.0, sending, &mut stream).unwrap();
        stream
    }
}
