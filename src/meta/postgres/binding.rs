//! Keeps the devices and the database in one history.
//!
//! A device takes a root only from a database whose roots led through the one that it holds, and nothing
//! is freed before a majority has taken a root. So of two databases, only one can free. A mount of the
//! other database ends its lease when it finds a rival's root, and looks for one for as long as it commits.

mod takeover;

use std::sync::Arc;

use super::database::Database;
use super::known_root::{self, KnownRoot};
use super::witness::{Guard, Witness};
use crate::format::{Binding, Server};
use crate::ids::DeviceId;
use crate::locks::Mutex;
use crate::meta::{MetaError, Root};
use crate::object::{Devices, Round, Topology};
pub use takeover::adopt_copy;

/// Binds the devices to one server, and notices when they are bound to another.
///
/// `Session` needs the binder to examine a server, so the binder cannot use `Session`. Its callers say which
/// server to trust.
pub struct Binder {
    database: Arc<Database>,
    witness: Arc<Witness>,
    root: Arc<KnownRoot>,
    devices: Arc<Devices>,
    /// The server that the witness trusts.
    server: Mutex<Server>,
}

/// Whether `earlier` is `root`, or led to it. Two copies of a database give out the same versions.
pub fn follows(root: &Root, earlier: &Root) -> bool {
    root.promised_epoch >= earlier.promised_epoch
        && root.version >= earlier.version
        && root.descends_from(earlier)
        && (root.version != earlier.version || root.checkpoints == earlier.checkpoints)
}

/// Whether a majority is known to have taken an earlier root of the same epoch.
fn has_won(root: &Root) -> bool {
    root.lineage.parent.is_some_and(|parent| parent.version.epoch == root.version.epoch)
}

/// Whether `root` may overwrite `held`: an earlier root, or one that a rival left on a few devices and lost.
fn may_replace(root: &Root, held: &Root) -> bool {
    follows(root, held) || has_won(root) && root.may_have_overtaken(held)
}

/// Whether `root` is bound to another server. It may be bound to none, as the first release drops the
/// binding.
pub fn is_bound_elsewhere(root: &Root, server: Server) -> bool {
    root.binding.as_ref().is_some_and(|binding| binding.server != server)
}

/// Names `server` in a root, and the places at which this process has found the devices.
pub fn bind(root: &mut Root, server: Server, devices: &Devices) {
    let mut locations = root.binding.take().unwrap_or_default().locations;
    locations.extend(devices.online().map(|(device, slot)| (device.0, slot.location.clone())));
    locations.retain(|&id, location| {
        let device = DeviceId(id);
        root.topology.has(device) && root.topology.locations.get(&device) != Some(location)
    });
    root.binding = Some(Binding { server, locations });
}

fn send(root: &Root, devices: &Arc<Devices>, before: &Topology) -> Result<(), MetaError> {
    let own = root.clone();
    root.publish_if(devices, before, move |held| may_replace(&own, held)).map(drop)
}

impl Binder {
    pub fn new(
        database: &Arc<Database>,
        witness: &Arc<Witness>,
        root: &Arc<KnownRoot>,
        devices: &Arc<Devices>,
        server: Server,
    ) -> Self {
        Self {
            database: database.clone(),
            witness: witness.clone(),
            root: root.clone(),
            devices: devices.clone(),
            server: Mutex::new(server),
        }
    }

    pub fn server(&self) -> Server {
        *self.server.lock()
    }

    /// Trusts `server` from now on. The caller must have examined it.
    pub fn set_server(&self, server: Server) {
        *self.server.lock() = server;
    }

    /// The successor of the known root, changed by `edit`. The known root must have reached a majority.
    pub fn next_root(&self, edit: impl FnOnce(&mut Root)) -> Root {
        let mut root = self.root.get();
        edit(&mut root);
        root.advance_to(root.version.sequence + 1);
        bind(&mut root, self.server(), &self.devices);
        root
    }

    /// Ends the lease if another database has written to the devices.
    pub fn check_binding(&self, guard: &Guard) -> Result<(), MetaError> {
        // The devices are read before the database, as a root gets to them last.
        let roots = self.root.read_devices()?;
        self.refresh_root(guard)?;
        self.root.check_follows(&roots)
    }

    fn refresh_root(&self, guard: &Guard) -> Result<(), MetaError> {
        let known = self.root.sequence();
        self.root.follow(&self.database.once(Some(guard.clone()), known_root::read)?, known)
    }

    /// Publishes a root, and ends the lease if it is refused because of another database.
    pub fn send(&self, root: &Root, before: &Topology) -> Result<(), MetaError> {
        send(root, &self.devices, before).or_else(|error| {
            // With the database or the devices away, the refusal stays unexplained.
            let _ = self.check_binding(&self.witness.guard());
            self.witness.check_lease()?;
            Err(error)
        })
    }

    /// Reads one device, a different one each `turn`, and all of them only if that one gives cause.
    pub fn look_for_rival(&self, turn: usize) -> Result<(), MetaError> {
        let devices = &self.devices;
        let online: Vec<_> = devices.online().collect();
        let Some((_, slot)) = online.get(turn % online.len().max(1)) else { return Ok(()) };
        let mut round = Round::new(devices);
        round.read(0, slot, |connection| Root::read(&*connection.device, connection.label.pool));
        let Ok(Some(Ok(held))) = round.finish_one() else { return Ok(()) };
        let (guard, is_suspect) = (self.witness.guard(), || !self.root.peek(|root| may_replace(root, &held)));
        if is_suspect() {
            self.refresh_root(&guard)?;
        }
        if is_suspect() { self.check_binding(&guard) } else { Ok(()) }
    }
}
