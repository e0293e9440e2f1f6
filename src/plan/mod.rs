//! What a scheme would give on some disks: usable space, and the yearly chance of loss. Pure.
//!
//! The space and the ring come from the code that a pool uses. docs/planning.md states the model.

mod loss;
mod overlap;

use crate::codec::Scheme;
use crate::device::Space;
use crate::ids::DeviceId;
use crate::object::{Models, Spread};
use crate::ring::{Ring, RingDevice};

const SECONDS_IN_A_YEAR: f64 = 365.25 * 24.0 * 3600.0;

/// Some disks, and how they fail and are mended.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Scenario {
    pub disk_bytes: Vec<u64>,
    /// Failures of one disk in a year.
    pub failure_rate: f64,
    /// How fast one disk's archives are rebuilt.
    pub rebuild_bytes_per_second: u64,
    pub replace_after_seconds: f64,
    /// The part of the usable space that holds data.
    pub full: f64,
}

#[derive(Debug, serde::Serialize)]
pub struct Forecast {
    pub usable_bytes: u64,
    /// How many dead disks can be rebuilt on the others before any is replaced.
    pub spares: usize,
    /// How long it takes to rebuild the disk that holds most.
    pub rebuild_seconds: f64,
    /// The part of the time that rebuilds take. The model holds while that is small.
    pub rebuild_load: f64,
    pub yearly_chance_of_loss: f64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlanError {
    #[error("scheme {scheme} needs {} disks, and {given} were given", .scheme.width())]
    TooFewDisks { scheme: Scheme, given: usize },
    #[error("scheme {0} is duplicated to outlast a region, and the model knows only of single disks")]
    Duplicated(Scheme),
}

impl Scenario {
    /// The schemes worth a look: up to four parity fragments, on all the disks or with one to spare.
    pub fn usual_schemes(&self) -> Vec<Scheme> {
        let disks = self.disk_bytes.len();
        let counts = (1..=4)
            .flat_map(|parity| [0, 1].map(|spare| (disks.saturating_sub(parity + spare).min(10), parity)));
        let sensible = counts.chain([(1, 1)]).filter(|&(data, parity)| parity <= data.max(2));
        let mut schemes: Vec<_> = sensible
            .filter_map(|(data, parity)| Scheme::new(data, parity).ok())
            .chain(Scheme::suited_to(disks))
            .collect();
        schemes.sort_by_key(|scheme| (scheme.parity(), std::cmp::Reverse(scheme.data())));
        schemes.dedup();
        schemes
    }

    pub fn forecast(&self, scheme: Scheme) -> Result<Forecast, PlanError> {
        if scheme.duplication() > 1 {
            return Err(PlanError::Duplicated(scheme));
        }
        let disks = self.disk_bytes.len();
        let ring = Ring::for_copies(&self.ring_devices(), scheme.width(), 1)
            .ok_or(PlanError::TooFewDisks { scheme, given: disks })?;
        let usable_bytes = self.usable_bytes(scheme, &self.disk_bytes);
        let data_bytes = usable_bytes as f64 * self.full;
        // A pass rebuilds one archive of every object.
        let pass_seconds = data_bytes / scheme.data() as f64 / self.rebuild_bytes_per_second as f64;
        let overlaps = overlap::Overlaps::of(&ring, scheme.width(), disks);
        let failures_in = |seconds| self.failure_rate * seconds / SECONDS_IN_A_YEAR;
        let exposure = loss::Exposure {
            disks,
            spares: self.spares(scheme, data_bytes),
            in_a_year: self.failure_rate,
            in_a_wait: failures_in(self.replace_after_seconds),
            in_a_pass: failures_in(pass_seconds),
        };
        Ok(Forecast {
            usable_bytes,
            spares: exposure.spares,
            rebuild_seconds: pass_seconds * overlaps.largest_share(),
            rebuild_load: exposure.in_a_pass * scheme.width() as f64,
            yearly_chance_of_loss: exposure.yearly_chance(&overlaps.fatal_paths(scheme.parity())),
        })
    }

    /// What empty disks of these sizes hold.
    fn usable_bytes(&self, scheme: Scheme, sizes: &[u64]) -> u64 {
        let devices = self.ring_devices();
        let empty = |volume, bytes| Space { total_bytes: bytes, free_bytes: bytes, free_files: None, volume };
        let spaces = (0..)
            .zip(devices.iter().zip(sizes))
            .map(|(volume, (device, bytes))| (device, empty(volume, *bytes), 0));
        Models::of_spaces(Spread { scheme, elastic: None }, &Vec::from_iter(spaces)).total.usable_bytes()
    }

    /// The disks as `create` would describe them, all on one host.
    fn ring_devices(&self) -> Vec<RingDevice> {
        let describe = |(id, bytes): (u16, &u64)| RingDevice {
            id: DeviceId(id),
            weight: (bytes >> 20).max(1),
            region: String::new(),
            zone: String::new(),
            host: String::new(),
            disk: format!("{id:05}"),
        };
        (0..).zip(&self.disk_bytes).map(describe).collect()
    }

    /// How many disks can go, the largest first, and leave enough devices and room for the data.
    fn spares(&self, scheme: Scheme, data_bytes: f64) -> usize {
        let mut sizes = self.disk_bytes.clone();
        sizes.sort_unstable();
        let fits = |&left: &usize| self.usable_bytes(scheme, &sizes[..left]) as f64 >= data_bytes;
        (scheme.width()..sizes.len()).rev().take_while(fits).count()
    }
}

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
