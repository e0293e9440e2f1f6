//! A bucket's lease markers: empty keys in `holders/`, each named for its holder.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::store::{Listed, Store};
use crate::clock::since_boot;
use crate::device::lease::{self, Marker, Markers, Relation, Renewal, Terms, Trust};
use crate::device::node::Scope;
use crate::device::{DeviceError, Holder};
use crate::locks::{Mutex, rank};

pub const DIRECTORY: &str = "holders";

pub type Lease = lease::Lease<MarkerKeys>;

pub struct MarkerKeys {
    store: Arc<Store>,
    holder: Holder,
    /// Keeps a renewal from landing after the marker was removed.
    writing: Mutex<(), rank::DeviceRenewal>,
}

/// A key that is not a marker is someone else's, and is left alone.
fn is_marker(key: &Listed) -> bool {
    let is_id = |part: &str| part.len() == 16 && part.bytes().all(|digit| digit.is_ascii_hexdigit());
    key.bytes == 0 && key.name.split_once('-').is_some_and(|(holder, lease)| is_id(holder) && is_id(lease))
}

fn path_of(name: &str) -> String {
    format!("{DIRECTORY}/{name}")
}

pub fn has_only_markers(store: &Store) -> Result<bool, DeviceError> {
    Ok(store.all_below(DIRECTORY)?.iter().all(is_marker))
}

pub fn take(store: &Arc<Store>, holder: &Holder) -> Result<Arc<Lease>, DeviceError> {
    Lease::take(MarkerKeys::new(store, holder), Terms::USUAL).map_err(|error| match error {
        // `Io` would blame the stored bytes for a thread that could not be started.
        DeviceError::Io(error) => DeviceError::remote(error),
        other => other,
    })
}

/// Fails if a rival holds the bucket. A reader writes no marker, and so has only its own clock to go by.
pub fn check_vacant(store: &Arc<Store>, holder: &Holder) -> Result<(), DeviceError> {
    lease::check_vacant(&MarkerKeys::new(store, holder).list()?, SystemTime::now(), Terms::USUAL)
}

impl MarkerKeys {
    fn new(store: &Arc<Store>, holder: &Holder) -> Self {
        Self { store: store.clone(), holder: holder.clone(), writing: Mutex::default() }
    }

    /// Mounts that share a database pass for one holder.
    fn own_prefix(&self) -> String {
        format!("{:016x}-", if self.holder.scope == Scope::Shared { 0 } else { self.holder.id })
    }

    fn relation_to(&self, name: &str) -> Relation {
        match self.holder.scope {
            _ if !name.starts_with(&self.own_prefix()) => Relation::Rival,
            Scope::Shared => Relation::Sharer,
            _ => Relation::Predecessor,
        }
    }
}

impl Markers for MarkerKeys {
    const EXPIRED: &str = "the hold on it has run out";
    const NOT_LISTED: &str = "its service does not list what was just written";

    fn list(&self) -> Result<Vec<Marker>, DeviceError> {
        let keys = self.store.all_below(DIRECTORY)?.into_iter().filter(is_marker);
        let marker = |key: Listed| Marker {
            relation: self.relation_to(&key.name),
            name: key.name,
            written: key.modified,
        };
        Ok(keys.map(marker).collect())
    }

    fn create(&self) -> Result<String, DeviceError> {
        let name = format!("{}{:016x}", self.own_prefix(), fastrand::u64(..));
        self.store.put(&path_of(&name), Vec::new()).map(|()| name)
    }

    fn renew(&self, name: &str, trust: &Trust) -> Renewal {
        let _writing = self.writing.lock();
        // A put makes the key again, so none is sent once the lease has been released.
        if trust.stands() && self.store.put(&path_of(name), Vec::new()).is_ok() {
            Renewal::Written
        } else {
            Renewal::Failed
        }
    }

    fn remove_dead(&self, names: Vec<String>) -> Result<(), DeviceError> {
        self.store.delete(names.iter().map(|name| path_of(name)))
    }

    fn withdraw(&self, name: &str, trusted_until: Duration) {
        // A lease that has run out means a service that does not answer, which is not worth waiting for.
        if since_boot() < trusted_until
            && let Some(_writing) = self.writing.try_lock_for(Terms::USUAL.renewal_interval)
        {
            let _ = self.store.delete(std::iter::once(path_of(name)));
        }
    }
}
