//! Builds the filesystem's parts and hands each what it needs. In `fs`, only this module knows whether a
//! pool is exclusive or shared: it picks the write path, the coherence and the way to close.

use std::sync::Arc;
use std::time::Duration;

use super::FsError;
use super::coherence::{Coherence, Deleter, Exclusive, Holds, Invalidator, Shared, SoleMount};
use super::data::{
    Authors, Base, Catalog, CensusTaker, Copier, Credit, Journaled, Landing, Ledger, Limits, NoPlanCache,
    PlanCache, Published, Reader, Windows, WritePath,
};
use super::namespace::{InodeId, Namespace, Owner};
use super::space::{
    Activity, Admission, Checkpointer, Compaction, Demotion, Evacuator, Finder, FreeSpace, Garbage, Headroom,
    Mover, Reclaimer, Remedies, Reshaping, WriteGate,
};
use crate::cipher::Cipher;
use crate::meta::{Durability, Embedded, KeyStore, Mounts, Postgres, Pressure, RootStore};
use crate::object::ObjectStore;

/// Every part of the filesystem. A constructor in a higher layer takes only those that it needs.
pub struct Parts {
    pub objects: Arc<ObjectStore>,
    pub cipher: Cipher,
    pub namespace: Arc<Namespace>,
    pub durability: Arc<dyn Durability>,
    pub root: Arc<dyn RootStore>,
    pub mounts: Arc<dyn Mounts>,
    pub limits: Limits,
    pub credit: Arc<Credit>,
    pub landing: Arc<Landing>,
    pub write_path: Arc<dyn WritePath>,
    pub reader: Arc<Reader>,
    pub copier: Arc<Copier>,
    pub ledger: Arc<Ledger>,
    pub catalog: Arc<Catalog>,
    pub census: Arc<CensusTaker>,
    pub coherence: Arc<dyn Coherence>,
    pub holds: Arc<Holds>,
    pub invalidator: Arc<Invalidator>,
    pub activity: Arc<Activity>,
    pub headroom: Arc<Headroom>,
    pub garbage: Arc<Garbage>,
    pub checkpointer: Arc<Checkpointer>,
    pub gate: Arc<WriteGate>,
    pub reclaimer: Arc<Reclaimer>,
    pub compaction: Arc<Compaction>,
    pub demotion: Arc<Demotion>,
    pub reshaping: Arc<Reshaping>,
    pub admission: Arc<Admission>,
    /// The shortest time between two collections of garbage in the background.
    pub collect_interval: Duration,
    close: Close,
}

type Close = fn(&Parts) -> Result<(), FsError>;

/// All that differs between an exclusive pool and a shared one.
struct Mode {
    write_path: Arc<dyn WritePath>,
    plans: Arc<dyn PlanCache>,
    coherence: Arc<dyn Coherence>,
    authors: Authors,
    collect_interval: Duration,
    close: Close,
}

fn namespace_on(objects: &ObjectStore, store: Arc<dyn KeyStore>) -> Namespace {
    Namespace::new(store, objects.devices.clock().clone())
}

fn base_on(
    objects: Arc<ObjectStore>,
    engine: Arc<impl KeyStore + Durability + RootStore + 'static>,
    mounts: Arc<dyn Mounts>,
    is_writable: bool,
) -> Base {
    Base {
        cipher: engine.root().cipher,
        namespace: Arc::new(namespace_on(&objects, engine.clone())),
        durability: engine.clone(),
        root: engine,
        mounts,
        limits: Limits::of(&objects),
        credit: Arc::default(),
        landing: Arc::new(Landing::new(objects.clone())),
        objects,
        is_writable,
    }
}

impl Parts {
    /// Writes an empty filesystem into an engine that has no rows, and closes it.
    pub fn format(objects: Arc<ObjectStore>, engine: Arc<Embedded>, owner: Owner) -> Result<(), FsError> {
        namespace_on(&objects, engine.clone()).format(owner)?;
        Self::exclusive(objects, engine, true)?.close()
    }

    /// Opens a pool that no other mount can have.
    pub fn exclusive(
        objects: Arc<ObjectStore>,
        engine: Arc<Embedded>,
        is_writable: bool,
    ) -> Result<Self, FsError> {
        let (base, holds) =
            (base_on(objects, engine.clone(), Arc::new(SoleMount), is_writable), Arc::<Holds>::default());
        let mode = Mode {
            write_path: Arc::new(Journaled::open(&base, engine)?),
            plans: Arc::new(NoPlanCache),
            coherence: Arc::new(Exclusive::new(base.namespace.clone(), holds.clone())),
            authors: Authors::ThisMount,
            collect_interval: Duration::from_secs(2),
            close: close_exclusive,
        };
        Self::open(base, mode, holds)
    }

    /// Opens a pool that other mounts may have too.
    pub fn shared(engine: Arc<Postgres>, is_writable: bool) -> Result<Self, FsError> {
        let (base, holds) =
            (base_on(engine.objects.clone(), engine.clone(), engine, is_writable), Arc::<Holds>::default());
        let (write_path, plans) =
            (Arc::new(Published::new(&base)), Arc::new(Windows::new(base.namespace.clone())));
        let mode = Mode {
            coherence: Arc::new(Shared::new(&base, write_path.clone(), plans.clone(), holds.clone())),
            write_path,
            plans,
            authors: Authors::SeveralMounts,
            // Each collection takes a listing of the devices, and a checkpoint.
            collect_interval: Duration::from_secs(20),
            close: close_shared,
        };
        Self::open(base, mode, holds)
    }

    /// Builds the parts and, in a writable pool, finishes what a crash interrupted.
    fn open(base: Base, mode: Mode, holds: Arc<Holds>) -> Result<Self, FsError> {
        base.namespace.inode(InodeId::ROOT).map_err(|error| match error {
            FsError::Stale => FsError::Inconsistent("the pool was never finished: it has no root directory"),
            other => other,
        })?;
        base.namespace.look_at_volumes()?;
        let parts = Self::wire(base, mode, holds);
        parts.headroom.update();
        if parts.gate.is_writable() {
            parts.objects.allocate_reserves().finish();
            parts.coherence.forget_departed_mounts()?;
            parts.reclaimer.resume()?;
        }
        Ok(parts)
    }

    fn wire(base: Base, mode: Mode, holds: Arc<Holds>) -> Self {
        let Mode { write_path, plans, coherence, authors, collect_interval, close } = mode;
        let path = || write_path.clone();
        let (reader, copier) =
            (Arc::new(Reader::new(&base, path(), plans)), Arc::new(Copier::new(&base, path())));
        let (activity, headroom) = (Arc::new(Activity::new(&base)), Arc::new(Headroom::new(&base)));
        let ledger = Arc::new(Ledger::new(&base, authors));
        let catalog = Arc::new(Catalog::new(&base, ledger.clone()));
        let census = Arc::new(CensusTaker::new(&base, catalog.clone(), ledger.clone()));
        let garbage = Arc::new(Garbage::new(&base, path(), ledger.clone()));
        let checkpointer = Arc::new(Checkpointer::new(&base, path(), headroom.clone(), garbage.clone()));
        let gate = Arc::new(WriteGate::new(&base, path(), headroom.clone(), checkpointer.clone()));
        let reclaimer = Arc::new(Reclaimer::new(
            &base,
            path(),
            coherence.clone(),
            holds.clone(),
            gate.clone(),
            checkpointer.clone(),
            garbage.clone(),
        ));
        let finder = Finder::new(&base, catalog.clone(), ledger.clone());
        let evacuator = Evacuator::new(&base, copier.clone(), gate.clone());
        let mover = Arc::new(Mover::new(&base, evacuator, path(), garbage.clone()));
        let compaction = Arc::new(Compaction::new(&base, finder, mover.clone()));
        let demotion = Arc::new(Demotion::new(&base, ledger.clone(), path(), mover.clone()));
        let reshaping = Arc::new(Reshaping::new(&base, catalog.clone(), ledger.clone(), mover));
        let remedies = Remedies {
            reclaimer: reclaimer.clone(),
            checkpointer: checkpointer.clone(),
            demotion: demotion.clone(),
            reshaping: reshaping.clone(),
            compaction: compaction.clone(),
        };
        let admission = Arc::new(Admission::new(
            &base,
            path(),
            gate.clone(),
            headroom.clone(),
            activity.clone(),
            FreeSpace::new(&base, path(), ledger.clone(), reshaping.clone()),
            remedies,
        ));
        let Base { objects, cipher, namespace, durability, root, mounts, limits, credit, landing, .. } = base;
        Self {
            objects,
            cipher,
            namespace,
            durability,
            root,
            mounts,
            limits,
            credit,
            landing,
            write_path,
            reader,
            copier,
            ledger,
            catalog,
            census,
            coherence,
            invalidator: Arc::new(Invalidator::new(holds.clone())),
            holds,
            activity,
            headroom,
            garbage,
            checkpointer,
            gate,
            reclaimer,
            compaction,
            demotion,
            reshaping,
            admission,
            collect_interval,
            close,
        }
    }

    /// Makes everything durable, and leaves the pool so that the next mount has nothing to recover.
    pub fn close(&self) -> Result<(), FsError> {
        (self.close)(self)
    }
}

fn close_exclusive(parts: &Parts) -> Result<(), FsError> {
    let Parts { write_path, garbage, checkpointer, .. } = parts;
    if !parts.gate.is_writable() {
        return Ok(());
    }
    // After a signal, files may still be open.
    parts.admission.close();
    if parts.catalog.has_lost_checkpoint() && parts.gate.check_accepting().is_ok() {
        checkpointer.replace_lost_checkpoints().unwrap_or_else(|error| log::warn!("{error}"));
    }
    write_path.sync(None)?;
    // Everything is durable by now, so a failure from here on loses nothing.
    let tidy = || {
        parts.reclaimer.delete_orphans()?;
        write_path.flush()?;
        // Garbage is collected before the checkpoint, since collecting changes rows; and after it, to free the
        // checkpoints that it has replaced.
        garbage.collect_unless_a_device_fails()?;
        checkpointer.checkpoint(Pressure::None)?;
        garbage.collect_unless_a_device_fails()?;
        parts.objects.allocate_reserves().finish();
        Ok(())
    };
    if let Err(error) = tidy().and(parts.durability.close().map_err(FsError::from)) {
        log::warn!("all changes are durable, but the next mount has to replay them: {error}");
    }
    Ok(())
}

/// The last mount to go leaves a checkpoint with everything.
fn close_shared(parts: &Parts) -> Result<(), FsError> {
    let Parts { mounts, checkpointer, .. } = parts;
    parts.admission.close();
    // Only the writes to a frozen volume are left after a sync.
    let is_all_published =
        |()| if parts.write_path.has_unpublished() { Err(FsError::Receiving) } else { Ok(()) };
    let published = parts.write_path.sync(None).and_then(is_all_published);
    let tidy = || {
        if !parts.gate.is_writable() || published.is_err() {
            return Ok(());
        }
        mounts.check_lease()?;
        parts.write_path.flush()?;
        if mounts.list()?.iter().any(|mount| mount.is_leader && mount.epoch != mounts.own_epoch()) {
            return Ok(());
        }
        let _leading = mounts.lead()?;
        parts.reclaimer.delete_orphans()?;
        checkpointer.checkpoint(Pressure::None)?;
        parts.garbage.collect_unless_a_device_fails()?;
        // Another mount may have left meanwhile, and relied on this one to checkpoint its changes.
        checkpointer.checkpoint(Pressure::None)
    };
    if let Err(error) = tidy().and(parts.durability.close().map_err(FsError::from)) {
        log::warn!("the newest changes may be only in the database: {error}");
    }
    published
}
