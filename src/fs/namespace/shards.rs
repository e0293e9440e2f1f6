//! Gives each mount of a shared pool a row of its own for what nearly every transaction would change.
//!
//! A shard leases numbers from the counters, and holds balances that are not in the accounts yet. An account with a
//! limit has no balances, so that a quota is exact. Whoever wants any other count adds the shards to it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Transaction;
use super::schema::{self, Account, Balance, Counters, Shard, Tally, VolumeId};
use super::table::MAX_NUMBER;
use super::usage::{self, Growth};
use crate::fs::FsError;
use crate::meta::View;

/// Each new lease costs the other mounts one retry, and each snapshot wastes what is left of one.
const INODES_IN_A_LEASE: u64 = if cfg!(test) { 8 } else { 2048 };
const PACKS_IN_A_LEASE: u64 = if cfg!(test) { 4 } else { 256 };
/// A shard with more balances is folded into the accounts, which keeps its row short.
const MAX_BALANCES: usize = if cfg!(test) { 3 } else { 64 };

/// Edits this mount's shard. `None` if it keeps none.
pub fn edit_own<T>(
    transaction: &mut Transaction,
    edit: impl FnOnce(&mut Transaction, &mut Shard) -> Result<T, FsError>,
) -> Result<Option<T>, FsError> {
    let Some(own) = transaction.shard() else { return Ok(None) };
    let mut shard = schema::shards().get(transaction, &own.into())?.unwrap_or_default();
    let value = edit(transaction, &mut shard)?;
    schema::shards().put(transaction, &own.into(), &shard);
    Ok(Some(value))
}

/// Takes a number from the shard's lease, or from a new one. A lease ends at each snapshot, as that has every inode
/// and pack below the counters.
fn take_number(
    transaction: &mut Transaction,
    shard: &mut Shard,
    lease_length: u64,
    choose: for<'a> fn(&'a mut Shard, &'a mut Counters) -> (&'a mut Range<u64>, &'a mut u64),
) -> Result<u64, FsError> {
    let mut counters = Counters::load(transaction)?;
    if std::mem::replace(&mut shard.leased_before, counters.next_snapshot) != counters.next_snapshot {
        (shard.free_inodes, shard.free_packs) = (0..0, 0..0);
    }
    let (free, next) = choose(shard, &mut counters);
    if let Some(number) = free.next() {
        return Ok(number);
    }
    let number = std::mem::replace(next, *next + lease_length);
    *free = number + 1..*next;
    schema::counters().put(transaction, &(), &counters);
    Ok(number)
}

pub(super) fn add_inode(transaction: &mut Transaction) -> Result<Option<u64>, FsError> {
    edit_own(transaction, |transaction, shard| {
        shard.inodes = shard.inodes.saturating_add(1);
        take_number(transaction, shard, INODES_IN_A_LEASE, |shard, all| {
            (&mut shard.free_inodes, &mut all.next_inode)
        })
    })
}

pub(super) fn add_pack(transaction: &mut Transaction) -> Result<Option<u64>, FsError> {
    edit_own(transaction, |transaction, shard| {
        take_number(transaction, shard, PACKS_IN_A_LEASE, |shard, all| {
            (&mut shard.free_packs, &mut all.next_pack)
        })
    })
}

/// Returns false if this mount keeps no shard.
pub(super) fn count_inodes(transaction: &mut Transaction, change: i64) -> Result<bool, FsError> {
    let count = |_: &mut Transaction, shard: &mut Shard| {
        shard.inodes = shard.inodes.saturating_add(change);
        Ok(())
    };
    Ok(edit_own(transaction, count)?.is_some())
}

pub(super) fn add_balances(transaction: &mut Transaction, balances: &[Balance]) -> Result<(), FsError> {
    let is_long = edit_own(transaction, |_, shard| {
        for new in balances {
            match shard.balances.iter_mut().find(|old| (old.volume, old.user) == (new.volume, new.user)) {
                Some(old) => {
                    (old.bytes, old.files) =
                        (old.bytes.saturating_add(new.bytes), old.files.saturating_add(new.files))
                }
                None => shard.balances.push(*new),
            }
        }
        Ok(shard.balances.len() > MAX_BALANCES)
    })?;
    if is_long == Some(true) { fold(transaction) } else { Ok(()) }
}

/// What the shards add up to.
#[derive(Default)]
pub struct Sums {
    inodes: i64,
    growths: BTreeMap<(VolumeId, Option<u32>), Growth>,
}

impl Sums {
    pub fn load(view: &dyn View) -> Result<Self, FsError> {
        let mut sums = Self::default();
        for (_, shard) in schema::shards().all(view)? {
            sums.inodes = sums.inodes.saturating_add(shard.inodes);
            for Balance { volume, user, bytes, files } in shard.balances {
                let sum = sums.growths.entry((volume, user)).or_default();
                (sum.bytes, sum.files) = (sum.bytes + i128::from(bytes), sum.files + i128::from(files));
            }
        }
        Ok(sums)
    }

    pub fn inodes(&self, counters: &Counters) -> u64 {
        counters.inodes.saturating_add_signed(self.inodes).min(MAX_NUMBER)
    }

    pub fn tally(&self, view: &dyn View, volume: VolumeId) -> Result<Tally, FsError> {
        let mut tally = Tally::load(view, volume)?;
        self.growths.get(&(volume, None)).map(|growth| tally.account.add(*growth));
        Ok(tally)
    }

    /// By user: all who have a file or a limit in a volume.
    pub fn accounts(&self, view: &dyn View, volume: VolumeId) -> Result<Vec<(u32, Account)>, FsError> {
        let rows = schema::accounts(volume).all(view)?.into_iter();
        let mut accounts: BTreeMap<_, _> = rows.map(|(user, account)| (user as u32, account)).collect();
        for ((_, user), growth) in self.growths.range((volume, Some(0))..=(volume, Some(u32::MAX))) {
            accounts.entry(user.unwrap_or(0)).or_default().add(*growth);
        }
        Ok(accounts.into_iter().filter(|(_, account)| *account != Account::default()).collect())
    }
}

/// Moves the counts of all shards to the counters and the accounts. Folding only one shard could take a count below
/// zero.
pub fn fold(transaction: &mut Transaction) -> Result<(), FsError> {
    let sums = Sums::load(transaction)?;
    for (epoch, shard) in schema::shards().all(transaction)? {
        if shard.inodes != 0 || !shard.balances.is_empty() {
            schema::shards().put(transaction, &epoch, &Shard { inodes: 0, balances: Vec::new(), ..shard });
        }
    }
    if sums.inodes != 0 {
        let counters = Counters::load(transaction)?;
        schema::counters().put(transaction, &(), &Counters { inodes: sums.inodes(&counters), ..counters });
    }
    for ((volume, user), growth) in
        sums.growths.into_iter().filter(|(_, growth)| *growth != Growth::default())
    {
        match user {
            None => Tally::edit(transaction, volume, |tally| _ = tally.account.add(growth))?,
            Some(user) => {
                let mut account = usage::account(transaction, volume, user)?;
                account.add(growth);
                account.save(transaction, volume, user);
            }
        }
    }
    Ok(())
}

/// Deletes the shards of mounts that have gone, which closes their staged packs.
pub fn retire(transaction: &mut Transaction, epochs: &[u64]) -> Result<(), FsError> {
    fold(transaction)?;
    epochs.iter().for_each(|epoch| schema::shards().delete(transaction, epoch));
    Ok(())
}
