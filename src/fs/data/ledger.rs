//! What is kept in memory of the catalog, so that status, freeing and compaction need not walk it.
//!
//! The catalog is read once for each mount. After that only the *shelves* that transactions touch are read again:
//! a shelf is a run of pack numbers, of which the ledger keeps a few sums. It also tells the inventory which
//! objects are in the catalog.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Base, Limits};
use crate::archive::{Layout, ObjectInfo};
use crate::fs::FsError;
use crate::fs::namespace::schema::{self, PackId, StoredPack, Usage};
use crate::fs::namespace::{Namespace, Touched};
use crate::ids::PolicyId;
use crate::locks::{Mutex, rank};
use crate::object::ObjectStore;

/// Tiny in the simulation, whose pools have few packs.
const PACKS_ON_A_SHELF: u64 = if cfg!(test) { 4 } else { 64 };
const ROWS_AT_ONCE: usize = 64 * PACKS_ON_A_SHELF as usize;

/// The most thorough compaction takes a pack once its dead bytes reach its length divided by this.
pub const THOROUGH_DEAD_DIVISOR: u64 = 50;
/// How many shelves with dead packs are read again for one look at a shared pool's free space.
const SHELVES_TO_RECHECK: usize = 16;

/// Who changes the catalog.
#[derive(Clone, Copy, PartialEq)]
pub enum Authors {
    ThisMount,
    /// Nothing tells what other mounts have touched, so each refresh reads everything.
    SeveralMounts,
}

/// Sums over the packs of one shelf that have the same policies and layout.
#[derive(Clone, Copy)]
pub struct Stock {
    /// The objects' policy. It differs from `backing` while they are on the tier.
    pub policy: PolicyId,
    pub backing: PolicyId,
    pub is_resident: bool,
    /// When the oldest object with live bytes was begun, in microseconds since 1970.
    pub oldest: u64,
    pub layout: Layout,
    pub objects: u16,
    pub object_bytes: u64,
    /// This field and the next three leave out the packs with no live bytes.
    pub plain_bytes: u64,
    pub live_bytes: u64,
    /// The largest share of a pack that is dead, from 0 to 1.
    pub deadest_share: f32,
    pub tiny_packs: u16,
    /// The object bytes that freeing and compaction can give back.
    pub reclaimable_bytes: u64,
}

/// A stored pack, with its backing policy and its live bytes. If that policy has been removed, the object's counts.
pub type PackRow = (PackId, StoredPack, Usage);

pub struct Ledger {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    limits: Limits,
    authors: Authors,
    books: Mutex<Books, rank::Ledger>,
    /// By policy: the raw bytes that the stocks can give back, and those of released objects that are still on the
    /// devices. It is apart from the books so that `df` waits for no reading.
    reclaimable: Mutex<BTreeMap<PolicyId, u64>>,
}

#[derive(Default)]
struct Books {
    /// Where the first reading goes on. `PackId::MAX` once it has ended.
    next_unread: PackId,
    /// By their first pack number.
    shelves: BTreeMap<PackId, SmallVec<[Stock; 1]>>,
    /// The shelves with a tiered pack.
    tiered: BTreeSet<PackId>,
    /// Packs with no live bytes.
    dead: BTreeSet<PackId>,
    /// Objects whose rows have been seen to go.
    released: Vec<ObjectInfo>,
}

/// The rows of some whole shelves, as of one moment.
struct Rows {
    packs: Range<PackId>,
    stored: Vec<PackRow>,
    dead: Vec<PackId>,
}

fn shelf_of(pack: PackId) -> Range<PackId> {
    let first = pack / PACKS_ON_A_SHELF * PACKS_ON_A_SHELF;
    first..first.saturating_add(PACKS_ON_A_SHELF)
}

impl Ledger {
    /// Reads nothing yet.
    pub fn new(base: &Base, authors: Authors) -> Self {
        let (objects, namespace) = (base.objects.clone(), base.namespace.clone());
        Self {
            objects,
            namespace,
            limits: base.limits,
            authors,
            books: Mutex::default(),
            reclaimable: Mutex::default(),
        }
    }

    /// Whether the ledger stays true from one refresh to the next.
    pub fn is_kept(&self) -> bool {
        self.authors == Authors::ThisMount
    }

    /// Whether the first reading has ended.
    pub fn is_complete(&self) -> bool {
        self.books.lock().next_unread == PackId::MAX
    }

    /// Brings the ledger up to date. In a large pool it does not wait for the first reading.
    pub fn refresh(&self) -> Result<(), FsError> {
        if self.objects.devices.defers_listings() { self.catch_up() } else { self.complete() }
    }

    /// Brings the ledger up to date, all of it.
    pub fn complete(&self) -> Result<(), FsError> {
        self.catch_up()?;
        if self.authors == Authors::SeveralMounts {
            return self.read_again();
        }
        while self.read_on()? {}
        Ok(())
    }

    /// One step of the first reading. Returns whether there was one to do.
    pub fn read_on(&self) -> Result<bool, FsError> {
        let books = &mut *self.books.lock();
        if books.next_unread == PackId::MAX || self.authors == Authors::SeveralMounts {
            return Ok(false);
        }
        let rows = self.read_from(books.next_unread)?;
        books.next_unread = rows.packs.end;
        self.enter(books, &rows);
        Ok(true)
    }

    /// Takes in what this mount has changed.
    pub fn catch_up(&self) -> Result<(), FsError> {
        let books = &mut *self.books.lock();
        let mut touched = self.namespace.take_touched();
        let outcome = self.take_in(books, &mut touched);
        self.namespace.put_back(touched);
        outcome
    }

    /// Leaves in `touched` what a failure keeps it from dealing with.
    fn take_in(&self, books: &mut Books, touched: &mut Touched) -> Result<(), FsError> {
        for object in self.gone_among(&touched.released)? {
            self.objects.devices.inventory.release(object.id);
            self.count_reclaimable(object.policy, object.layout.raw_bytes(object.length.into()) as i64);
            books.released.push(object);
        }
        touched.released.clear();
        while let Some(shelf) = touched.packs.first().copied().map(shelf_of) {
            self.enter(books, &self.read(shelf.clone())?);
            touched.packs = touched.packs.split_off(&shelf.end);
        }
        Ok(())
    }

    /// A transaction that has failed in a database may or may not have taken effect, so the rows are asked.
    fn gone_among(&self, released: &[(PackId, ObjectInfo)]) -> Result<Vec<ObjectInfo>, FsError> {
        let mut gone = Vec::new();
        for some in released.chunks(ROWS_AT_ONCE) {
            let held: Vec<bool> = self.namespace.view(|view| {
                some.iter()
                    .map(|(pack, object)| schema::holds_object(view, *pack, object.id))
                    .collect::<Result<_, FsError>>()
            })?;
            gone.extend(
                some.iter().zip(held).filter(|(_, is_held)| !is_held).map(|((_, object), _)| *object),
            );
        }
        Ok(gone)
    }

    fn read_again(&self) -> Result<(), FsError> {
        let (books, mut present) = (&mut *self.books.lock(), Vec::new());
        let (mut next, mut lacks_archives) = (0, false);
        while next != PackId::MAX {
            let rows = self.read_from(next)?;
            rows.stored
                .iter()
                .for_each(|(_, stored, _)| lacks_archives |= !self.objects.look_for(&stored.object));
            self.enter(books, &rows);
            present.extend(rows.stored.iter().map(|(pack, ..)| *pack));
            next = rows.packs.end;
        }
        // An object that the leader has freed since its row was read lacks archives too, and must raise no alarm.
        if lacks_archives {
            present.clear();
            self.namespace.walk(schema::objects(), |pack, _| {
                present.push(pack);
                Ok(())
            })?;
        }
        self.objects.devices.inventory.release_unless(|pack| present.binary_search(&pack).is_ok());
        books.next_unread = PackId::MAX;
        Ok(())
    }

    /// Reads as many shelves from `first` on as make a page.
    fn read_from(&self, first: PackId) -> Result<Rows, FsError> {
        let page = self.namespace.view(|view| schema::usage().page(view, &first, ROWS_AT_ONCE))?;
        self.read(first..page.get(ROWS_AT_ONCE - 1).map_or(PackId::MAX, |(last, _)| shelf_of(*last).start))
    }

    fn read(&self, packs: Range<PackId>) -> Result<Rows, FsError> {
        let (stored, usage) = self.namespace.view(|view| {
            Ok::<_, FsError>((schema::objects().within(view, &packs)?, schema::usage().within(view, &packs)?))
        })?;
        let topology = self.objects.topology();
        let usage_of = |pack, stored: &StoredPack| {
            let row =
                usage.binary_search_by_key(&pack, |(pack, _)| *pack).ok().map(|position| usage[position].1);
            let backing = row.map(|row| row.policy).filter(|backing| topology.policy(*backing).is_ok());
            Usage {
                policy: backing.unwrap_or(stored.object.policy),
                live_bytes: row.map_or(0, |row| row.live_bytes),
            }
        };
        Ok(Rows {
            packs,
            stored: stored
                .into_iter()
                .map(|(pack, stored)| (pack, stored, usage_of(pack, &stored)))
                .collect(),
            dead: usage.iter().filter(|(_, usage)| usage.live_bytes == 0).map(|(pack, _)| *pack).collect(),
        })
    }

    fn enter(&self, books: &mut Books, Rows { packs, stored, dead }: &Rows) {
        let replaced = Vec::from_iter(books.shelves.extract_if(packs.clone(), |_, _| true));
        books.dead.extract_if(packs.clone(), |_| true).for_each(drop);
        books.dead.extend(dead);
        books.tiered.extract_if(packs.clone(), |_| true).for_each(drop);
        let topology = self.objects.topology();
        for (pack, row, usage) in stored {
            let (first, policy) = (shelf_of(*pack).start, topology.policy_or_strongest(row.object.policy));
            let mut stock = Stock::of(row, *usage, self.limits.is_tiny(policy, row.length.into()));
            // Another mount may compact a pack without this one hearing of it.
            stock.reclaimable_bytes *= u64::from(self.is_kept() || usage.live_bytes == 0);
            books.tiered.extend(stock.is_tiered().then_some(first));
            stock.add_to(books.shelves.entry(first).or_default());
        }
        let raw_bytes = |stock: &Stock| stock.layout.raw_bytes(stock.reclaimable_bytes) as i64;
        let entered = books.shelves.range(packs.clone()).flat_map(|(_, stocks)| stocks);
        entered.for_each(|stock| self.count_reclaimable(stock.policy, raw_bytes(stock)));
        let replaced = replaced.iter().flat_map(|(_, stocks)| stocks);
        replaced.for_each(|stock| self.count_reclaimable(stock.policy, -raw_bytes(stock)));
        let member = |(pack, stored, _): &PackRow| {
            ((stored.object.id, *pack), self.objects.class_of(&topology, &stored.object))
        };
        self.objects.devices.inventory.enter(&Vec::from_iter(stored.iter().map(member)));
    }

    fn count_reclaimable(&self, policy: PolicyId, change: i64) {
        if change != 0 {
            let mut all = self.reclaimable.lock();
            let bytes = all.entry(policy).or_default();
            *bytes = bytes.saturating_add_signed(change);
        }
    }

    /// By policy: the raw bytes that are on the devices for nothing, as of the last refresh.
    pub fn reclaimable_bytes(&self) -> BTreeMap<PolicyId, u64> {
        // Dead packs are freed by the leader, and nothing tells this mount of that.
        if let Some(mut books) = (!self.is_kept()).then(|| self.books.try_lock()).flatten() {
            let shelves = BTreeSet::from_iter(books.dead.iter().map(|pack| shelf_of(*pack).start));
            for first in shelves.into_iter().take(SHELVES_TO_RECHECK) {
                let Ok(rows) = self.read(shelf_of(first)) else { break };
                self.enter(&mut books, &rows);
            }
        }
        self.reclaimable.lock().clone()
    }

    /// To be called for each object from `take_released`, once it has been removed or left for good.
    pub fn forget_released(&self, object: &ObjectInfo) {
        self.count_reclaimable(object.policy, -(object.layout.raw_bytes(object.length.into()) as i64));
    }

    /// The stored packs of the shelf that starts at `first`, as the rows have them now.
    pub fn packs_on(&self, first: PackId) -> Result<Vec<PackRow>, FsError> {
        Ok(self.read(shelf_of(first))?.stored)
    }

    pub fn pack(&self, pack: PackId) -> Result<Option<PackRow>, FsError> {
        Ok(self.read(pack..pack.saturating_add(1))?.stored.pop())
    }

    /// Visits every stock, with the first pack number of its shelf.
    pub fn each_stock(&self, mut visit: impl FnMut(PackId, &Stock)) {
        let books = self.books.lock();
        books.shelves.iter().for_each(|(first, stocks)| stocks.iter().for_each(|stock| visit(*first, stock)));
    }

    /// The tiered stocks, each with the first pack number of its shelf, in order.
    pub fn tiered(&self) -> Vec<(PackId, Stock)> {
        let books = self.books.lock();
        let shelves = books.tiered.iter().filter_map(|first| books.shelves.get_key_value(first));
        let stocks = shelves.flat_map(|(first, stocks)| stocks.iter().map(|stock| (*first, *stock)));
        stocks.filter(|(_, stock)| stock.is_tiered()).collect()
    }

    /// Up to `limit` packs with no live bytes, of those that are `wanted`.
    pub fn dead_packs(&self, limit: usize, wanted: impl Fn(PackId) -> bool) -> Vec<PackId> {
        self.books.lock().dead.iter().copied().filter(|pack| wanted(*pack)).take(limit).collect()
    }

    /// Takes the objects that no row names any more, as far as they are `wanted`. One that is then not removed
    /// is a stray, for a walk of the catalog to find.
    pub fn take_released(&self, wanted: impl Fn(&ObjectInfo) -> bool) -> Vec<ObjectInfo> {
        self.books.lock().released.extract_if(.., |object| wanted(object)).collect()
    }
}

impl Stock {
    pub fn of(row: &StoredPack, Usage { policy: backing, live_bytes }: Usage, is_tiny: bool) -> Self {
        let (object, length) = (row.object, u64::from(row.length));
        let (plain_bytes, dead_bytes) =
            (if live_bytes > 0 { length } else { 0 }, length.saturating_sub(live_bytes));
        let is_worth_it = dead_bytes * THOROUGH_DEAD_DIVISOR >= length && backing == object.policy;
        Self {
            policy: object.policy,
            backing,
            is_resident: row.is_resident && backing != object.policy,
            oldest: if live_bytes > 0 { object.id.microseconds } else { u64::MAX },
            layout: object.layout,
            objects: 1,
            object_bytes: object.length.into(),
            plain_bytes,
            live_bytes,
            deadest_share: plain_bytes.saturating_sub(live_bytes) as f32 / length.max(1) as f32,
            tiny_packs: (is_tiny && live_bytes > 0).into(),
            reclaimable_bytes: if is_worth_it {
                u64::from(object.length) * dead_bytes / length.max(1)
            } else {
                0
            },
        }
    }

    fn kind(&self) -> impl PartialEq {
        (self.policy, self.backing, self.is_resident, self.layout)
    }

    pub fn is_tiered(&self) -> bool {
        self.policy != self.backing
    }

    /// About what the live bytes take in the objects.
    pub fn live_object_bytes(&self) -> u64 {
        let live =
            u128::from(self.object_bytes) * u128::from(self.live_bytes) / u128::from(self.plain_bytes.max(1));
        // Objects with no live bytes make that too much, and encryption adds a little.
        (live as u64).min(self.live_bytes + self.live_bytes / 256)
    }

    /// Adds this stock to the one of its kind in `stocks`, or appends it if there is none.
    pub fn add_to<List: AsMut<[Self]> + Extend<Self>>(self, stocks: &mut List) {
        match stocks.as_mut().iter_mut().find(|other| other.kind() == self.kind()) {
            Some(other) => other.add(&self),
            None => stocks.extend([self]),
        }
    }

    fn add(&mut self, other: &Self) {
        self.oldest = self.oldest.min(other.oldest);
        // The two counts are exact for a shelf. Only a sum over many shelves can reach their limit.
        self.objects = self.objects.saturating_add(other.objects);
        self.object_bytes += other.object_bytes;
        self.plain_bytes += other.plain_bytes;
        self.reclaimable_bytes += other.reclaimable_bytes;
        self.live_bytes = self.live_bytes.saturating_add(other.live_bytes);
        self.deadest_share = self.deadest_share.max(other.deadest_share);
        self.tiny_packs = self.tiny_packs.saturating_add(other.tiny_packs);
    }
}
