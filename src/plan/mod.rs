//! What a scheme would give on some disks: usable space, and the yearly chance of loss. Pure.
//!
//! The space and the ring come from the code that a pool uses. docs/loss-model.md states the model.

mod elastic;
mod loss;
mod overlap;

use crate::codec::Scheme;
use crate::device::Space;
use crate::ids::DeviceId;
use crate::object::{Models, SpaceModel, Spread, widest_on};
use crate::ring::{DomainCaps, Ring, RingDevice};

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

/// A policy to compare with others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Candidate {
    Strict(Scheme),
    /// An elastic policy, with the widest scheme that the disks allow.
    Elastic(Scheme),
}

impl Candidate {
    pub fn scheme(self) -> Scheme {
        let (Self::Strict(scheme) | Self::Elastic(scheme)) = self;
        scheme
    }

    pub fn is_elastic(self) -> bool {
        matches!(self, Self::Elastic(_))
    }
}

/// What repair has to do when disks die.
struct Rebuilds {
    /// The bytes of which each of a path's shares is a part.
    pass_bytes: f64,
    fullest_disk_bytes: f64,
    all_disks_bytes: f64,
    fatal_paths: Vec<overlap::Path>,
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
    #[error("an elastic policy with {parity} parity fragments needs {} disks, and {given} were given", .parity + 1)]
    TooFewForParity { parity: usize, given: usize },
    #[error("scheme {0} is duplicated to outlast a region, and the model knows only of single disks")]
    Duplicated(Scheme),
}

/// Which policies to compare.
impl Scenario {
    /// What `create` chooses when it is given no scheme.
    pub fn default_candidate(&self) -> Option<Candidate> {
        self.widest_elastic(Scheme::suited_to(self.disk_bytes.len()).ok()?.parity())
    }

    fn widest_elastic(&self, parity: usize) -> Option<Candidate> {
        widest_on(&self.ring_devices(), parity).map(Candidate::Elastic)
    }

    /// An elastic policy with the parity of `ceiling`, and no more data fragments than it.
    pub fn elastic_up_to(&self, ceiling: Scheme) -> Result<Candidate, PlanError> {
        let (given, parity) = (self.disk_bytes.len(), ceiling.parity());
        if ceiling.duplication() > 1 {
            return Err(PlanError::Duplicated(ceiling));
        }
        let widest =
            widest_on(&self.ring_devices(), parity).ok_or(PlanError::TooFewForParity { parity, given })?;
        Ok(Candidate::Elastic(std::cmp::min_by_key(widest, ceiling, |scheme| scheme.data())))
    }

    /// The policies worth a look, with up to four parity fragments: elastic, and strict on all the disks or with
    /// one to spare. On equal disks, a strict scheme that spans them all is the elastic one over again.
    pub fn usual_candidates(&self) -> Vec<Candidate> {
        let (disks, parities) = (self.disk_bytes.len(), 1..=4);
        let elastic: Vec<_> = parities.clone().filter_map(|parity| self.widest_elastic(parity)).collect();
        let are_equal = self.disk_bytes.windows(2).all(|pair| pair[0] == pair[1]);
        let is_repeat = |scheme: Scheme| {
            are_equal && scheme.width() == disks && elastic.contains(&Candidate::Elastic(scheme))
        };
        let counts = parities
            .flat_map(|parity| [0, 1].map(|spare| (disks.saturating_sub(parity + spare).min(10), parity)));
        let strict = counts.chain([(1, 1)]).filter_map(|(data, parity)| Scheme::new(data, parity).ok());
        let mut all: Vec<_> = strict.filter(|scheme| !is_repeat(*scheme)).map(Candidate::Strict).collect();
        all.extend(elastic);
        all.retain(|one| one.scheme().parity() <= one.scheme().data().max(2));
        all.sort_by_key(|one| {
            (one.scheme().parity(), !one.is_elastic(), std::cmp::Reverse(one.scheme().data()))
        });
        all.dedup();
        all
    }
}

/// What a policy would give.
impl Scenario {
    pub fn forecast(&self, candidate: Candidate) -> Result<Forecast, PlanError> {
        let (scheme, disks) = (candidate.scheme(), self.disk_bytes.len());
        if scheme.duplication() > 1 {
            return Err(PlanError::Duplicated(scheme));
        }
        let usable_bytes = self.usable_bytes(candidate, &self.disk_bytes);
        let data_bytes = usable_bytes as f64 * self.full;
        let rebuilds = match candidate {
            Candidate::Strict(_) => self.rebuilds_on_a_ring(scheme, data_bytes),
            Candidate::Elastic(_) => self.rebuilds_anywhere(scheme, usable_bytes),
        };
        let rebuilds = rebuilds.ok_or(PlanError::TooFewDisks { scheme, given: disks })?;
        let seconds_for = |bytes| bytes / self.rebuild_bytes_per_second as f64;
        let failures_in = |seconds| self.failure_rate * seconds / SECONDS_IN_A_YEAR;
        let exposure = loss::Exposure {
            disks,
            spares: self.spares(scheme, data_bytes),
            in_a_year: self.failure_rate,
            in_a_wait: failures_in(self.replace_after_seconds),
            in_a_pass: failures_in(seconds_for(rebuilds.pass_bytes)),
        };
        Ok(Forecast {
            usable_bytes,
            spares: exposure.spares,
            rebuild_seconds: seconds_for(rebuilds.fullest_disk_bytes),
            rebuild_load: failures_in(seconds_for(rebuilds.all_disks_bytes)),
            yearly_chance_of_loss: exposure.yearly_chance(&rebuilds.fatal_paths),
        })
    }

    /// `None` if there are too few disks.
    fn rebuilds_on_a_ring(&self, scheme: Scheme, data_bytes: f64) -> Option<Rebuilds> {
        let ring = Ring::for_copies(&self.ring_devices(), scheme.width(), 1)?;
        let overlaps = overlap::Overlaps::of(&ring, scheme.width(), self.disk_bytes.len());
        // A pass rebuilds one archive of every object.
        let pass_bytes = data_bytes / scheme.data() as f64;
        Some(Rebuilds {
            pass_bytes,
            fullest_disk_bytes: pass_bytes * overlaps.largest_share(),
            all_disks_bytes: pass_bytes * scheme.width() as f64,
            fatal_paths: overlaps.fatal_paths(scheme.parity()),
        })
    }

    /// `None` if there are too few disks.
    fn rebuilds_anywhere(&self, widest: Scheme, usable_bytes: u64) -> Option<Rebuilds> {
        let fullest = elastic::fullest_disk_bytes(&self.disk_bytes, widest, usable_bytes, self.full);
        (widest.width() <= self.disk_bytes.len()).then(|| Rebuilds {
            pass_bytes: fullest,
            fullest_disk_bytes: fullest,
            all_disks_bytes: self.disk_bytes.iter().map(|bytes| fullest.min(*bytes as f64)).sum(),
            fatal_paths: vec![elastic::any_path(self.disk_bytes.len(), widest.parity())],
        })
    }

    /// What empty disks of these sizes hold.
    fn usable_bytes(&self, candidate: Candidate, sizes: &[u64]) -> u64 {
        self.model(candidate, sizes).usable_bytes()
    }

    fn model(&self, candidate: Candidate, sizes: &[u64]) -> SpaceModel {
        let (devices, scheme) = (self.ring_devices(), candidate.scheme());
        let elastic =
            candidate.is_elastic().then(|| DomainCaps::of(&devices, scheme.width(), scheme.parity()));
        let empty = |volume, bytes| Space { total_bytes: bytes, free_bytes: bytes, free_files: None, volume };
        let spaces = (0..)
            .zip(devices.iter().zip(sizes))
            .map(|(volume, (device, bytes))| (device, empty(volume, *bytes), 0));
        Models::of_spaces(Spread { scheme, elastic }, &Vec::from_iter(spaces)).total
    }

    /// The disks as `create` would describe them, all on one host.
    fn ring_devices(&self) -> Vec<RingDevice> {
        let describe = |(id, bytes): (u16, &u64)| RingDevice {
            id: DeviceId(id),
            weight: (bytes >> 20).max(1),
            region: String::new(),
            zone: String::new(),
            host: String::new(),
            disk: RingDevice::disk_named_after(DeviceId(id)),
        };
        (0..).zip(&self.disk_bytes).map(describe).collect()
    }

    /// How many disks can go, the largest first, and leave enough devices and room for the data. A rebuild
    /// keeps an object's width, so for an elastic policy too the data must fit at the width of `scheme`.
    fn spares(&self, scheme: Scheme, data_bytes: f64) -> usize {
        let mut sizes = self.disk_bytes.clone();
        sizes.sort_unstable();
        let fits =
            |&left: &usize| self.usable_bytes(Candidate::Strict(scheme), &sizes[..left]) as f64 >= data_bytes;
        (scheme.width()..sizes.len()).rev().take_while(fits).count()
    }
}

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
