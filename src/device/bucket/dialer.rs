//! Connects one process to its buckets, through real services or simulated ones.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::marker::Trail;
use super::s3::S3;
use super::service::Service;
use super::transfer::Slowness;
use super::{Bucket, BucketAddress, place_of};
use crate::device::{DeviceError, Holder};
use crate::locks::Mutex;

type Dial = Box<dyn Fn(&BucketAddress) -> Result<Arc<dyn Service>, DeviceError> + Send + Sync>;

pub struct Dialer {
    dial: Dial,
    trails: Kept<Trail>,
}

/// What outlasts a connection, for each service or each bucket.
#[derive(Default)]
struct Kept<T>(Mutex<BTreeMap<String, Arc<T>>>);

impl<T: Default> Kept<T> {
    fn of(&self, name: String) -> Arc<T> {
        self.0.lock().entry(name).or_default().clone()
    }
}

impl Default for Dialer {
    fn default() -> Self {
        let slowness = Kept::<Slowness>::default();
        Self::through(Box::new(move |address| {
            Ok(Arc::new(S3::new(address, slowness.of(address.service()))?))
        }))
    }
}

impl Dialer {
    pub fn through(dial: Dial) -> Self {
        Self { dial, trails: Kept::default() }
    }

    /// Sends no request.
    pub fn connect(&self, address: &BucketAddress, holder: Holder) -> Result<Bucket, DeviceError> {
        Ok(Bucket::new(address, (self.dial)(address)?, holder, self.trails.of(place_of(address))))
    }
}
