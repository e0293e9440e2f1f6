//! What all mounts of a run share, and the commands with which an owner puts a pool on a database.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use super::history::{History, Value};
use super::network::Network;
use super::script::Script;
use super::server::Server;
use crate::archive::Layout;
use crate::codec::CodeType;
use crate::config::JobSettings;
use crate::device::node::Scope;
use crate::fs::namespace::{ROOT_VOLUME, schema};
use crate::meta::{Postgres, Roots, Transaction};
use crate::object::Devices;
use crate::pool::{Access, Pool, PoolError, Setup};
use crate::simulation::nodes::{Cluster, POOL};
use crate::simulation::world::World;

pub const HOSTS: usize = 3;
const CACHE_BYTES: usize = 100_000;

pub struct Scene {
    pub script: Script,
    pub cluster: Arc<Cluster>,
    pub network: Arc<Network>,
    pub history: Mutex<History>,
    /// All faults so far have been short, so no call may fail.
    pub is_mild: AtomicBool,
    last_value: AtomicU64,
    /// By mount, how many renames have begun and how many have succeeded.
    renames: Mutex<BTreeMap<u32, (u64, u64)>>,
}

fn setup() -> Setup {
    let jobs = JobSettings { audit_rate: Some(0), ..JobSettings::default() };
    Setup { index: Arc::new(World::blank(0, &[])), cache_bytes: CACHE_BYTES, jobs, host: None }
}

impl Scene {
    /// Three nodes with an empty pool, which is on a database.
    pub fn start(script: Script) -> Arc<Self> {
        let cluster = Cluster::start(3, 1);
        let (scheme, segment_size) = ("2+1".parse().unwrap(), 50_000.try_into().unwrap());
        cluster.format(0, Layout { code: CodeType::RsVand, scheme, segment_size }, false);
        let (network, history, renames) = (Network::new(&cluster, HOSTS), Mutex::default(), Mutex::default());
        let scene =
            Self { script, cluster, network, history, is_mild: true.into(), last_value: 0.into(), renames };
        if fastrand::u32(..script.old_pool_odds) == 0 {
            scene.turn_features_off();
        }
        scene.restore();
        scene.into()
    }

    pub fn new_value(&self) -> Value {
        self.last_value.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub fn renames_on(&self, mount: u32) -> (u64, u64) {
        *self.renames.lock().entry(mount).or_default()
    }

    pub fn note_rename(&self, mount: u32, has_succeeded: bool) {
        let mut renames = self.renames.lock();
        let (begun, succeeded) = renames.entry(mount).or_default();
        *if has_succeeded { succeeded } else { begun } += 1;
    }

    fn find(&self, host: usize, scope: Scope) -> Result<(Arc<Devices>, Roots), PoolError> {
        let devices =
            Devices::discover(&self.cluster.platform(host, scope), POOL, &self.cluster.locations()).unwrap();
        let roots = Roots::read(&devices).inspect_err(|_| devices.release())?;
        Ok((devices, roots))
    }

    /// Opens the pool as `ecfs mount` does.
    pub fn open(&self, host: usize) -> Result<Pool, PoolError> {
        let (devices, roots) = self.find(host, Scope::Shared)?;
        let joined = Pool::join(&self.network.address(host), (&devices, &roots), host as u64, setup());
        joined.inspect_err(|_| devices.release())
    }

    fn open_from_checkpoint(&self) -> Pool {
        let (devices, mut roots) = self.find(0, Scope::Device).unwrap();
        if roots.newest.database.is_some() {
            roots.skip_epochs(devices.inventory.last_epoch());
        }
        Pool::assemble(devices, roots, Access::Write, setup()).unwrap()
    }

    fn turn_features_off(&self) {
        let pool = self.open_from_checkpoint();
        let drop_root_volume = &mut |transaction: &mut dyn Transaction| {
            transaction.delete(schema::volumes().key(&ROOT_VOLUME));
            transaction.delete(schema::tallies().key(&ROOT_VOLUME));
            true
        };
        pool.parts().namespace.damage(drop_root_volume).unwrap();
        pool.parts().close().unwrap();
        let devices = &pool.parts().objects.devices;
        let mut root = Roots::read(devices).unwrap().newest;
        root.features = Default::default();
        root.publish(devices, &root.topology).unwrap();
        devices.release();
    }

    /// Fills a new database from the pool's newest checkpoint, as `ecfs meta migrate --restore` does.
    pub fn restore(&self) {
        self.network.redirect(0, Server::start());
        let pool = self.open_from_checkpoint();
        let (parts, devices) = (pool.parts(), &pool.parts().objects.devices);
        parts.reclaimer.free_unused().unwrap();
        parts.durability.checkpoint().unwrap();
        parts.close().unwrap();
        let source = (&parts.namespace.read_only() as _, &*parts.root);
        let root = Postgres::import(&self.network.address(0), source, &parts.objects, &parts.cipher).unwrap();
        root.publish(devices, &root.topology).unwrap();
        devices.release();
    }

    /// Tries to keep the database, as `ecfs meta migrate --restore` does first. Returns whether it was
    /// current enough.
    pub fn adopt_copy(&self) -> bool {
        let (devices, roots) = self.find(0, Scope::Device).unwrap();
        roots.guard(&devices, false);
        let adopted = Postgres::adopt_copy(&self.network.address(0), &devices, &roots);
        devices.release();
        adopted.unwrap()
    }
}

/// Runs `work` on `count` mounts, which have no background workers and meet only the faults that it brings.
pub fn with_mounts<T: Send + 'static>(
    count: usize,
    broken_fence: Option<&'static str>,
    work: fn(&Scene, &[Arc<Pool>]) -> T,
) -> T {
    let direct = move || {
        let scene = Scene::start(Script::BRIEF);
        let pools: Vec<_> = (0..count).map(|host| Arc::new(scene.open(host).unwrap())).collect();
        let outcome = work(&scene, &pools);
        pools.iter().for_each(|pool| pool.close().unwrap());
        scene.cluster.stop();
        outcome
    };
    crate::stage::run(1, broken_fence, direct).unwrap()
}
