//! Which blocks each archive of a damaged object lacks, as far as a reading of all of them has shown.
//!
//! An archive's entry goes as soon as the archive is replaced, or a read contradicts the entry.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Place;
use crate::archive::ArchiveName;
use crate::ids::{DeviceId, ObjectId};
use crate::locks::{RwLock, rank};
use crate::object::Ranges;

/// The numbers of the bad blocks, by device and path. Stored in the health record.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Survey(BTreeMap<(DeviceId, String), Ranges>);

#[derive(Default)]
pub struct Surveys(RwLock<BTreeMap<ObjectId, Survey>, rank::KnownDamage>);

impl Survey {
    pub fn holes_in(&self, place: &Place) -> Option<&Ranges> {
        self.0.get(&(place.device, place.name.path()))
    }

    pub fn insert(&mut self, device: DeviceId, name: ArchiveName, holes: Ranges) {
        self.0.insert((device, name.path()), holes);
    }
}

impl Surveys {
    pub fn of(&self, object: ObjectId) -> Option<Survey> {
        self.0.read().get(&object).cloned()
    }

    pub(super) fn objects(&self) -> BTreeSet<ObjectId> {
        self.0.read().keys().copied().collect()
    }

    /// Returns whether the object's survey has changed.
    pub fn set(&self, object: ObjectId, survey: Survey) -> bool {
        self.0.write().insert(object, survey.clone()) != Some(survey)
    }

    /// Returns whether the object had a survey.
    pub fn forget(&self, object: ObjectId) -> bool {
        self.0.write().remove(&object).is_some()
    }

    /// Adds an archive that has just been written with these holes, if its object has a survey.
    pub fn add_archive(&self, device: DeviceId, name: ArchiveName, holes: Ranges) {
        if let Some(survey) = self.0.write().get_mut(&name.object) {
            survey.insert(device, name, holes);
        }
    }

    pub(super) fn forget_archive(&self, device: DeviceId, name: ArchiveName) {
        if let Some(survey) = self.0.write().get_mut(&name.object) {
            survey.0.remove(&(device, name.path()));
        }
    }

    /// Takes in which blocks a read has found valid, from `first` on. Returns whether the survey was wrong.
    pub(super) fn check(&self, place: &Place, first: usize, valid: &[bool]) -> bool {
        let differs = |survey: &Survey| {
            survey.holes_in(place).is_some_and(|holes| !holes.matches_invalid(first, valid))
        };
        let is_wrong = self.0.read().get(&place.name.object).is_some_and(differs);
        if is_wrong {
            self.forget_archive(place.device, place.name);
        }
        is_wrong
    }

    /// Drops the surveys of objects for which `is_stored` is false, and returns the rest.
    pub fn all(&self, is_stored: impl Fn(ObjectId) -> bool) -> BTreeMap<ObjectId, Survey> {
        let mut all = self.0.write();
        all.retain(|object, _| is_stored(*object));
        all.clone()
    }

    pub fn restore(&self, saved: BTreeMap<ObjectId, Survey>) {
        *self.0.write() = saved;
    }
}
