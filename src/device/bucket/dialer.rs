//! Connects one process to its buckets, through real services or simulated ones.

use std::sync::Arc;

use super::s3::S3;
use super::service::Service;
use super::transfer::Slowness;
use super::{Bucket, BucketAddress};
use crate::device::{DeviceError, Holder};

type Dial = Box<dyn Fn(&BucketAddress) -> Result<Arc<dyn Service>, DeviceError> + Send + Sync>;

pub struct Dialer(Dial);

impl Default for Dialer {
    fn default() -> Self {
        let slowness = Arc::<Slowness>::default();
        Self::through(Box::new(move |address| Ok(Arc::new(S3::new(address, slowness.clone())?))))
    }
}

impl Dialer {
    pub fn through(dial: Dial) -> Self {
        Self(dial)
    }

    /// Sends no request.
    pub fn connect(&self, address: &BucketAddress, holder: Holder) -> Result<Bucket, DeviceError> {
        Ok(Bucket::new(address, (self.0)(address)?, holder))
    }
}
