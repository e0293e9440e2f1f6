//! The inventory's memory: 24 bytes for each object.
//!
//! The objects of a partition lie on the same devices, so a pool has few *shapes* however many objects it has.
//! Each shape is stored once, with the number of objects that have it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use twox_hash::XxHash3_64;

use super::place::Held;
use crate::archive::{Layout, Partition};
use crate::ids::ObjectId;

/// Few enough objects fall into each shard that inserting into a sorted vector is quick.
const SHARD_BITS: u32 = 12;
const NO_ROW: u64 = u64::MAX;

/// What the catalog says of an object, as far as its margin and its homes depend on it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Class {
    pub partition: Partition,
    pub layout: Layout,
    /// This process has written the object, so it has seen where the archives went.
    #[serde(skip)]
    pub is_own: bool,
}

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Shape {
    /// `None` for an object that is not known to be in the catalog.
    pub class: Option<Class>,
    /// In order.
    pub places: SmallVec<[Held; 6]>,
}

#[derive(Clone, Copy)]
struct Entry {
    microseconds: u64,
    /// The key of the object's row in the catalog, or `NO_ROW`.
    row: u64,
    epoch: u32,
    shape: u32,
}

#[derive(Default)]
struct Shard {
    /// In the order of their ids.
    entries: Vec<Entry>,
    uncatalogued: usize,
}

#[derive(Default)]
struct Shapes {
    /// By number, each with its count of objects.
    counted: Vec<(Shape, u64)>,
    numbers: BTreeMap<Shape, u32>,
    unused: Vec<u32>,
    /// How many shapes with a class have been made.
    made: u64,
}

#[derive(Default)]
pub(super) struct Table {
    shards: BTreeMap<u16, Shard>,
    shapes: Shapes,
    length: usize,
}

fn shard_of(object: ObjectId) -> u16 {
    let hash = XxHash3_64::oneshot_with_seed(object.epoch.into(), &object.microseconds.to_le_bytes());
    (hash >> (64 - SHARD_BITS)) as u16
}

impl Entry {
    fn object(&self) -> ObjectId {
        ObjectId { epoch: self.epoch, microseconds: self.microseconds }
    }
}

impl Shard {
    fn find(&self, object: ObjectId) -> Result<usize, usize> {
        self.entries.binary_search_by_key(&object, Entry::object)
    }
}

impl Shapes {
    fn take(&mut self, shape: Shape) -> u32 {
        let number = self.numbers.get(&shape).copied().unwrap_or_else(|| {
            self.made += u64::from(shape.class.is_some());
            let number = self.unused.pop().unwrap_or(self.counted.len() as u32);
            self.counted.resize(self.counted.len().max(number as usize + 1), Default::default());
            self.counted[number as usize].0 = shape.clone();
            self.numbers.insert(shape, number);
            number
        });
        self.counted[number as usize].1 += 1;
        number
    }

    fn give_back(&mut self, number: u32) {
        let (shape, count) = &mut self.counted[number as usize];
        *count -= 1;
        if *count == 0 {
            self.numbers.remove(shape);
            self.unused.push(number);
        }
    }
}

impl Table {
    pub fn len(&self) -> usize {
        self.length
    }

    /// The object's shape, and its row in the catalog.
    pub fn get(&self, object: ObjectId) -> Option<(&Shape, Option<u64>)> {
        let shard = self.shards.get(&shard_of(object))?;
        let entry = shard.entries[shard.find(object).ok()?];
        Some((&self.shapes.counted[entry.shape as usize].0, Some(entry.row).filter(|row| *row != NO_ROW)))
    }

    /// An object with no archive and no row leaves the table.
    pub fn set(&mut self, object: ObjectId, mut shape: Shape, row: Option<u64>) {
        debug_assert_eq!(shape.class.is_some(), row.is_some(), "a class comes with a row");
        let shard = self.shards.entry(shard_of(object)).or_default();
        let found = shard.find(object);
        let old = found.ok().map(|position| shard.entries[position]);
        shape.places.sort_unstable();
        let ObjectId { epoch, microseconds } = object;
        let new = (shape != Shape::default()).then(|| Entry {
            microseconds,
            epoch,
            row: row.unwrap_or(NO_ROW),
            shape: self.shapes.take(shape),
        });
        match (found, new) {
            (Ok(position), Some(new)) => shard.entries[position] = new,
            (Ok(position), None) => drop(shard.entries.remove(position)),
            (Err(position), Some(new)) => {
                // Doubling would leave up to half of the memory unused.
                if shard.entries.len() == shard.entries.capacity() {
                    shard.entries.reserve_exact(shard.entries.len() / 8 + 2);
                }
                shard.entries.insert(position, new);
            }
            (Err(_), None) => {}
        }
        let is_uncatalogued =
            |entry: Option<Entry>| usize::from(entry.is_some_and(|entry| entry.row == NO_ROW));
        shard.uncatalogued = shard.uncatalogued + is_uncatalogued(new) - is_uncatalogued(old);
        self.length = self.length + usize::from(new.is_some()) - usize::from(old.is_some());
        old.inspect(|old| self.shapes.give_back(old.shape));
        if shard.entries.is_empty() {
            self.shards.remove(&shard_of(object));
        }
    }

    /// Each shape with its number of objects.
    pub fn shapes(&self) -> impl Iterator<Item = (&Shape, u64)> {
        self.shapes.counted.iter().filter(|(_, count)| *count > 0).map(|(shape, count)| (shape, *count))
    }

    /// Grows whenever catalogued objects take a shape that none had.
    pub fn shapes_made(&self) -> u64 {
        self.shapes.made
    }

    /// The objects whose shapes `choose` gives a value, each with that value and its row. Unless no shape is
    /// chosen, this passes over every object, at about a nanosecond each.
    pub fn select<T: Copy>(
        &self,
        choose: impl Fn(&Shape) -> Option<T>,
    ) -> impl Iterator<Item = (T, ObjectId, Option<u64>)> {
        let choose = |(shape, count): &(Shape, u64)| if *count > 0 { choose(shape) } else { None };
        let chosen: Vec<_> = self.shapes.counted.iter().map(choose).collect();
        let shards =
            self.shards.values().take(if chosen.iter().any(Option::is_some) { usize::MAX } else { 0 });
        shards.flat_map(|shard| &shard.entries).filter_map(move |entry| {
            Some((
                chosen[entry.shape as usize]?,
                entry.object(),
                Some(entry.row).filter(|row| *row != NO_ROW),
            ))
        })
    }

    pub fn uncatalogued(&self) -> impl Iterator<Item = (ObjectId, &Shape)> {
        let entries =
            self.shards.values().filter(|shard| shard.uncatalogued > 0).flat_map(|shard| &shard.entries);
        let entries = entries.filter(|entry| entry.row == NO_ROW);
        entries.map(|entry| (entry.object(), &self.shapes.counted[entry.shape as usize].0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_takes_24_bytes() {
        assert_eq!(size_of::<Entry>(), 24);
    }
}
