//! The catalog's objects, counted by their shapes, so that judging them all costs no more in a large pool.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Inventory;
use super::place::{Held, Place};
use super::table::{Class, Shape};
use crate::archive::ObjectInfo;
use crate::ids::ObjectId;

/// Objects of one class whose archives lie in the same places, in the same condition.
#[derive(Clone, Serialize, Deserialize)]
pub struct Cohort {
    pub class: Class,
    pub count: u64,
    /// An object that has failed a read or has been surveyed is a cohort by itself. This is its catalog row.
    #[serde(skip)]
    pub only_row: Option<u64>,
    places: Vec<Held>,
}

/// A catalogued object, and its row.
pub type Member = (ObjectId, u64);

impl Cohort {
    pub fn of_one(class: Class, places: &[Place]) -> Self {
        let held = |place: &Place| Held { condition: place.condition, ..Held::new(place.device, place.name) };
        Self { class, count: 1, only_row: None, places: places.iter().map(held).collect() }
    }

    /// An object that stands for any of the cohort's. It has no bytes, and an id that no object has.
    pub fn stand_in(&self) -> ObjectInfo {
        let (id, Class { partition: (policy, _), layout, .. }) =
            (ObjectId { epoch: 0, microseconds: 0 }, self.class);
        ObjectInfo { id, policy, layout, length: 0, checksum: [0; 16] }
    }

    /// The archives of the stand-in, including those on devices that have gone.
    pub fn places(&self) -> Vec<Place> {
        self.places.iter().map(|held| held.place(self.stand_in().id)).collect()
    }

    fn shape(&self) -> Shape {
        Shape { class: Some(self.class), places: self.places[..].into() }
    }
}

fn singled_out(unreadable: &BTreeSet<ObjectId>, surveys: BTreeSet<ObjectId>) -> BTreeSet<ObjectId> {
    unreadable.iter().copied().chain(surveys).collect()
}

/// What the catalog says.
impl Inventory {
    /// Notes that these objects are in the catalog, each under its row.
    pub fn enter(&self, objects: &[(Member, Class)]) {
        let table = &mut self.contents.write().table;
        for &((object, row), class) in objects {
            let (shape, known_row) =
                table.get(object).map(|(shape, row)| (shape.clone(), row)).unwrap_or_default();
            if (shape.class, known_row) != (Some(class), Some(row)) {
                table.set(object, Shape { class: Some(class), ..shape }, Some(row));
            }
        }
    }

    /// Notes that an object has left the catalog.
    pub fn release(&self, object: ObjectId) {
        let table = &mut self.contents.write().table;
        if let Some((shape, _)) = table.get(object) {
            table.set(object, Shape { class: None, ..shape.clone() }, None);
        }
    }

    /// Releases each object for whose row `is_left` is false.
    pub fn release_unless(&self, is_left: impl Fn(u64) -> bool) {
        let contents = self.contents.read();
        let all = contents.table.select(|shape| shape.class.map(drop));
        let gone: Vec<_> =
            all.filter(|(_, _, row)| !row.is_some_and(&is_left)).map(|(_, id, _)| id).collect();
        drop(contents);
        gone.into_iter().for_each(|object| self.release(object));
    }

    pub fn is_catalogued(&self, object: ObjectId) -> bool {
        self.contents.read().table.get(object).is_some_and(|(_, row)| row.is_some())
    }

    pub fn cohorts(&self) -> Vec<Cohort> {
        let surveyed = self.surveys.objects();
        let contents = self.contents.read();
        let mut counts: BTreeMap<&Shape, u64> = contents.table.shapes().collect();
        let cohort = |shape: &Shape, count, only_row| {
            Some(Cohort { class: shape.class?, count, only_row, places: shape.places.to_vec() })
        };
        let mut cohorts = Vec::new();
        for object in singled_out(&contents.unreadable, surveyed) {
            let Some((shape, row)) = contents.table.get(object) else { continue };
            counts.entry(shape).and_modify(|count| *count -= 1);
            cohorts.extend(cohort(shape, 1, row));
        }
        let rest = counts.into_iter().filter(|(_, count)| *count > 0);
        cohorts.extend(rest.filter_map(|(shape, count)| cohort(shape, count, None)));
        cohorts
    }

    /// For each of these cohorts, the rows of the objects that are in it now, in order.
    pub fn rows_of(&self, cohorts: &[&Cohort]) -> Vec<Vec<u64>> {
        let mut rows: Vec<_> = cohorts.iter().map(|cohort| Vec::from_iter(cohort.only_row)).collect();
        let shared = cohorts.iter().enumerate().filter(|(_, cohort)| cohort.only_row.is_none());
        let positions: BTreeMap<_, _> = shared.map(|(position, cohort)| (cohort.shape(), position)).collect();
        let surveyed = self.surveys.objects();
        let contents = self.contents.read();
        let singles = singled_out(&contents.unreadable, surveyed);
        for (position, object, row) in contents.table.select(|shape| positions.get(shape).copied()) {
            rows[position].extend(row.filter(|_| !singles.contains(&object)));
        }
        drop(contents);
        rows.iter_mut().for_each(|rows| rows.sort_unstable());
        rows
    }

    /// Grows whenever there is a cohort that there was not before.
    pub fn cohorts_version(&self) -> u64 {
        self.contents.read().table.shapes_made()
    }
}
