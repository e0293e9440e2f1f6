//! Counts what each volume, and each user in it, has; and what is reserved under each policy.
//!
//! The accounts change in the same transaction as the inodes, so a crash cannot part them.

use smallvec::SmallVec;

use super::schema::{self, Account, Balance, Freeze, ROOT_VOLUME, ReservedTotals, Tally, VolumeId};
use super::table::MAX_NUMBER;
use super::{Inode, InodeId, Transaction, shards};
use crate::fs::{FsError, VolumeError};
use crate::ids::PolicyId;
use crate::meta::View;

/// This much of an inode's xattrs is paid for by its counting as a file, so that ACLs cost no bytes.
const FREE_XATTR_BYTES: u64 = 4096;
const COUNTED_AT_ONCE: usize = if cfg!(test) { 2 } else { 1024 };
const NO_TALLY: FsError = FsError::Inconsistent("an inode is in a volume that does not exist");

/// What an inode adds to the accounts of its volume and its owner, and to the totals and lists of the pool.
#[derive(Clone, Copy, PartialEq)]
pub struct Charge {
    pub volume: VolumeId,
    pub user: u32,
    pub bytes: u64,
    pub files: u64,
    pub policy: PolicyId,
    /// The part of `bytes` that is only reserved.
    pub reserved: u64,
    pub is_protected: bool,
}

impl Charge {
    /// A volume's top is free, so that an empty volume has used nothing.
    pub fn of(id: InodeId, inode: &Inode) -> Self {
        let files = u64::from(inode.volume != id.0);
        let xattr_bytes = inode.xattr_value_bytes + u64::from(inode.xattr_name_bytes);
        let bytes = inode.charged_bytes().saturating_add(xattr_bytes.saturating_sub(FREE_XATTR_BYTES));
        let Inode { volume, policy, reserved, .. } = *inode;
        let is_protected = inode.flags.protects();
        Self { volume, user: inode.owner.user, bytes: bytes * files, files, policy, reserved, is_protected }
    }
}

impl Account {
    /// How many more bytes it takes. `None` without a limit.
    pub fn room(&self) -> Option<u64> {
        self.max_bytes.map(|max| max.saturating_sub(self.bytes))
    }

    /// Returns whether this took the account further beyond a limit.
    pub(super) fn add(&mut self, Growth { bytes, files }: Growth) -> bool {
        let sum = |count: u64, change: i128| (i128::from(count) + change).clamp(0, MAX_NUMBER.into()) as u64;
        (self.bytes, self.files) = (sum(self.bytes, bytes), sum(self.files, files));
        bytes > 0 && self.max_bytes.is_some_and(|max| self.bytes > max)
            || files > 0 && self.max_files.is_some_and(|max| self.files > max)
    }

    /// An account with nothing in it has no row.
    pub fn save(&self, transaction: &mut Transaction, volume: VolumeId, user: u32) {
        match *self == Self::default() {
            true => schema::accounts(volume).delete(transaction, &user.into()),
            false => schema::accounts(volume).put(transaction, &user.into(), self),
        }
    }
}

impl Tally {
    pub const EMPTY: Self = Self {
        account: Account { bytes: 0, files: 0, max_bytes: None, max_files: None },
        held_bytes: 0,
        counted_below: InodeId::LIMIT.0,
        freeze: None,
        is_dividing: false,
    };

    pub fn load(view: &dyn View, volume: VolumeId) -> Result<Self, FsError> {
        schema::tallies().get(view, &volume)?.ok_or(NO_TALLY)
    }

    pub fn edit(
        transaction: &mut Transaction,
        volume: VolumeId,
        edit: impl FnOnce(&mut Self),
    ) -> Result<(), FsError> {
        let mut tally = Self::load(transaction, volume)?;
        edit(&mut tally);
        schema::tallies().put(transaction, &volume, &tally);
        Ok(())
    }

    pub fn is_counted(&self) -> bool {
        self.counted_below >= InodeId::LIMIT.0
    }

    pub fn check_thawed(&self) -> Result<(), FsError> {
        match self.freeze {
            None => Ok(()),
            Some(Freeze::Brief) => Err(FsError::Busy),
            Some(Freeze::Receiving) => Err(FsError::Receiving),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Growth {
    pub bytes: i128,
    pub files: i128,
}

impl Growth {
    /// `None` if the growth has to go into the account at once.
    fn as_balance(self, (volume, user): Payer, account: &Account) -> Option<Balance> {
        let (bytes, files) = (self.bytes.try_into().ok()?, self.files.try_into().ok()?);
        account.max_bytes.or(account.max_files).is_none().then_some(Balance { volume, user, bytes, files })
    }
}

/// A volume, and a user in it or else `None` for the volume's own account.
type Payer = (VolumeId, Option<u32>);

/// What one transaction has charged, and not yet written to the accounts.
#[derive(Default)]
pub(super) struct Books {
    pub enforces_quotas: bool,
    pub passes_freeze: bool,
    /// The tallies that have been read, as their rows are now.
    tallies: SmallVec<[(VolumeId, Tally); 1]>,
    growths: SmallVec<[(Payer, Growth); 2]>,
    held: SmallVec<[(VolumeId, i64); 1]>,
    reserved: SmallVec<[(PolicyId, i128); 1]>,
}

fn entry<'a, K: PartialEq + 'a, V: Default + 'a, A: smallvec::Array<Item = (K, V)>>(
    entries: &'a mut SmallVec<A>,
    key: K,
) -> &'a mut V {
    let at = entries.iter().position(|(other, _)| *other == key).unwrap_or_else(|| {
        entries.push((key, V::default()));
        entries.len() - 1
    });
    &mut entries[at].1
}

impl Books {
    /// Notes that a row of an inode changes, and fails if its volume is frozen.
    pub fn note_change(
        &mut self,
        view: &dyn View,
        id: InodeId,
        old: Option<Charge>,
        new: Option<Charge>,
    ) -> Result<(), FsError> {
        for (charge, sign) in [(old, -1), (new, 1)] {
            let Some(charge) = charge else { continue };
            let tally = self.tally(view, charge.volume)?;
            if !self.passes_freeze {
                tally.check_thawed()?;
            }
            if id.0 < tally.counted_below && old != new {
                self.add(charge, sign);
            }
            if charge.reserved > 0 {
                *entry(&mut self.reserved, charge.policy) += sign * i128::from(charge.reserved);
            }
        }
        Ok(())
    }

    pub fn tally(&mut self, view: &dyn View, volume: VolumeId) -> Result<Tally, FsError> {
        if let Some((_, tally)) = self.tallies.iter().find(|(other, _)| *other == volume) {
            return Ok(*tally);
        }
        Tally::load(view, volume).inspect(|tally| self.tallies.push((volume, *tally)))
    }

    /// To be called when the row of any tally changes.
    pub fn forget_tallies(&mut self) {
        self.tallies.clear();
    }

    pub fn add(&mut self, charge: Charge, sign: i128) {
        for user in [None, Some(charge.user)] {
            let growth = entry(&mut self.growths, (charge.volume, user));
            growth.bytes += sign * i128::from(charge.bytes);
            growth.files += sign * i128::from(charge.files);
        }
    }

    pub fn add_held(&mut self, volume: VolumeId, bytes: i64) {
        *entry(&mut self.held, volume) += bytes;
    }

    /// Takes the charges, and leaves empty books with the same rules.
    pub fn take(&mut self) -> Self {
        let Self { enforces_quotas, passes_freeze, .. } = *self;
        std::mem::replace(self, Self { enforces_quotas, passes_freeze, ..Self::default() })
    }

    pub fn post(mut self, transaction: &mut Transaction) -> Result<(), FsError> {
        let (mut is_over, mut balances) = (false, Vec::new());
        for (payer @ (volume, user), growth) in std::mem::take(&mut self.growths) {
            if growth == Growth::default() {
                continue;
            }
            let mut tally = self.tally(transaction, volume)?;
            let mut own = user.map(|user| account(transaction, volume, user)).transpose()?;
            let account = own.as_mut().unwrap_or(&mut tally.account);
            if let Some(balance) = transaction.shard().and_then(|_| growth.as_balance(payer, account)) {
                balances.push(balance);
                continue;
            }
            is_over |= account.add(growth);
            match user {
                Some(user) => account.save(transaction, volume, user),
                None => schema::tallies().put(transaction, &volume, &tally),
            }
        }
        if !balances.is_empty() {
            shards::add_balances(transaction, &balances)?;
        }
        for (volume, bytes) in self.held.into_iter().filter(|(_, bytes)| *bytes != 0) {
            Tally::edit(transaction, volume, |tally| {
                tally.held_bytes = tally.held_bytes.saturating_add_signed(bytes).min(MAX_NUMBER)
            })?;
        }
        for (policy, change) in self.reserved.into_iter().filter(|(_, change)| *change != 0) {
            count_reserved(transaction, policy, change)?;
        }
        if is_over && self.enforces_quotas { Err(FsError::QuotaExceeded) } else { Ok(()) }
    }
}

fn count_reserved(transaction: &mut Transaction, policy: PolicyId, change: i128) -> Result<(), FsError> {
    let mut totals = reserved_totals(transaction)?;
    totals.0.insert(policy, (i128::from(totals.of(policy)) + change).clamp(0, MAX_NUMBER.into()) as u64);
    totals.0.retain(|_, bytes| *bytes > 0);
    match totals.0.is_empty() {
        true => schema::reserved_totals().delete(transaction, &()),
        false => schema::reserved_totals().put(transaction, &(), &totals),
    }
    Ok(())
}

pub fn reserved_totals(view: &dyn View) -> Result<ReservedTotals, FsError> {
    Ok(schema::reserved_totals().get(view, &())?.unwrap_or_default())
}

pub fn account(view: &dyn View, volume: VolumeId, user: u32) -> Result<Account, FsError> {
    Ok(schema::accounts(volume).get(view, &user.into())?.unwrap_or_default())
}

/// How many more bytes an inode may take. `None` without a limit. Fails if its volume is frozen.
pub fn room_for(view: &dyn View, inode: &Inode) -> Result<Option<u64>, FsError> {
    let Some(tally) = schema::tallies().get(view, &inode.volume)? else { return Ok(None) };
    tally.check_thawed()?;
    let rooms = [tally.account.room(), account(view, inode.volume, inode.owner.user)?.room()];
    Ok(rooms.into_iter().flatten().min())
}

/// Fails unless the pool has volumes, and all that it had before is in the accounts.
pub fn check_counted(view: &dyn View) -> Result<(), FsError> {
    let tally = schema::tallies().get(view, &ROOT_VOLUME)?.ok_or(VolumeError::NeedsUpgrade)?;
    if tally.is_counted() { Ok(()) } else { Err(VolumeError::Uncounted.into()) }
}

/// Charges some of the inodes that are older than the pool's volumes. Returns whether any are left.
pub fn count_step(transaction: &mut Transaction) -> Result<bool, FsError> {
    let mut first = InodeId(Tally::load(transaction, ROOT_VOLUME)?.counted_below);
    for _ in 0..COUNTED_AT_ONCE {
        let Some((id, inode)) = schema::next_inode(transaction, first)? else {
            return finish_counting(transaction).map(|()| false);
        };
        transaction.count_in(Charge::of(id, &inode));
        first = InodeId(id.0 + 1);
    }
    Tally::edit(transaction, ROOT_VOLUME, |tally| tally.counted_below = first.0).map(|()| true)
}

pub(super) fn finish_counting(transaction: &mut Transaction) -> Result<(), FsError> {
    Tally::edit(transaction, ROOT_VOLUME, |tally| tally.counted_below = InodeId::LIMIT.0)
}
