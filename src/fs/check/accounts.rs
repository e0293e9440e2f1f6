//! Checks the counts that rows far apart must agree on: links, references, live bytes, and what volumes have.
//!
//! One side is added to an account and the other subtracted, and an account at zero takes no memory. If too many
//! accounts are open at once, the rows are read again for the later ones.

use std::collections::BTreeMap;

use super::row::{ListRow, PackRow, VolumeRow};
use super::{AnyRow, Checker, InodeRow, Rule};
use crate::fs::namespace::schema::{self, PackId};
use crate::fs::namespace::usage::Charge;
use crate::fs::{FsError, InodeId, VolumeId};
use crate::ids::{ObjectId, PolicyId};

/// Small in the simulation, so that some of its checks take several passes.
const MAX_ACCOUNTS: usize = if cfg!(test) { 128 } else { 1 << 20 };
/// The key ranges that are summed: the reserved totals, the tallies, the versions and the inodes, the live bytes, the catalog, the
/// users' accounts, the slices and the shards.
const TABLES: [(&[u8], &[u8]); 8] = [
    (b"R", b"S"),
    (b"b", b"c"),
    (b"h", b"j"),
    (b"l", b"m"),
    (b"o", b"p"),
    (b"q", b"r"),
    (b"s", b"t"),
    (b"z", b"{"),
];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Account {
    /// The names that an inode has, less its count of links.
    Names(InodeId),
    /// By how much the extents, less the references, change at this origin.
    References(PackId, u64),
    /// By how much the number of overlapping slices changes at this offset of a pack.
    Place(PackId, u64),
    /// The bytes of a pack's slices, less its count of live bytes.
    Live(PackId),
    /// The packs that are stored in an object.
    Object(ObjectId),
    /// Like `References`, for the references from one volume's versions.
    Kept(VolumeId, PackId, u64),
    /// The bytes of the slices that a volume's snapshots hold, less its count of held bytes.
    Held(VolumeId),
    /// What the inodes of a volume, or of one user in it, are charged, less what its account says.
    Bytes(VolumeId, Option<u32>),
    Files(VolumeId, Option<u32>),
    /// What the files of a policy have reserved, less its total.
    Reserved(PolicyId),
}

/// The balances of the accounts from `first` up to `end`.
struct BalanceSheet {
    first: Account,
    end: Option<Account>,
    balances: BTreeMap<Account, i128>,
}

impl BalanceSheet {
    fn add(&mut self, account: Account, amount: i128) {
        if account < self.first || self.end.is_some_and(|end| account >= end) {
            return;
        }
        let balance = self.balances.remove(&account).unwrap_or(0) + amount;
        self.balances.extend((balance != 0).then_some((account, balance)));
        if self.balances.len() > MAX_ACCOUNTS {
            self.end = self.balances.pop_last().map(|(last, _)| last);
        }
    }

    fn cover(
        &mut self,
        edge: impl Fn(PackId, u64) -> Account,
        (pack, start): (PackId, u64),
        length: u64,
        times: i128,
    ) {
        self.add(edge(pack, start), times);
        self.add(edge(pack, start + length), -times);
    }

    fn charge(&mut self, (volume, user): (VolumeId, Option<u32>), bytes: u64, files: u64, sign: i128) {
        self.add(Account::Bytes(volume, user), sign * i128::from(bytes));
        self.add(Account::Files(volume, user), sign * i128::from(files));
    }

    fn enter_for_volumes(&mut self, row: &AnyRow, counted_below: u64) {
        match row {
            AnyRow::OfInode(id, InodeRow::Attributes(inode)) if id.0 < counted_below => {
                let Charge { volume, user, bytes, files, .. } = Charge::of(*id, inode);
                [None, Some(user)].into_iter().for_each(|user| self.charge((volume, user), bytes, files, 1));
            }
            &AnyRow::OfVolume(id, VolumeRow::Account(user, account)) => {
                self.charge((id, Some(user)), account.bytes, account.files, -1)
            }
            &AnyRow::OfVolume(id, VolumeRow::Tally(tally)) => {
                self.charge((id, None), tally.account.bytes, tally.account.files, -1);
                self.add(Account::Held(id), -i128::from(tally.held_bytes));
            }
            AnyRow::InList(ListRow::Shard(_, shard)) => {
                for balance in &shard.balances {
                    self.add(Account::Bytes(balance.volume, balance.user), -i128::from(balance.bytes));
                    self.add(Account::Files(balance.volume, balance.user), -i128::from(balance.files));
                }
            }
            AnyRow::Version { version, was: Some(InodeRow::Extent(_, extent)), .. } => {
                let Some(volume) = version.volume else { return };
                let origin = (extent.origin.pack, extent.origin.offset);
                self.cover(|pack, at| Account::Kept(volume, pack, at), origin, extent.length, 1);
            }
            &AnyRow::OfPack(origin, PackRow::Slice(start, ref slice)) => {
                for &(volume, count) in &slice.version_references {
                    self.cover(
                        |pack, at| Account::Kept(volume, pack, at),
                        (origin, start),
                        slice.length,
                        -i128::from(count),
                    );
                }
                slice
                    .holder()
                    .into_iter()
                    .for_each(|volume| self.add(Account::Held(volume), slice.length.into()));
            }
            _ => {}
        }
    }

    fn enter(&mut self, row: AnyRow) {
        match row {
            AnyRow::OfInode(id, _) if id.lists_snapshots_of().is_some() => {}
            AnyRow::OfInode(InodeId::ROOT, InodeRow::Attributes(_)) => {}
            AnyRow::OfInode(_, InodeRow::Listed(_, listed)) => self.add(Account::Names(listed.inode), 1),
            AnyRow::OfInode(id, InodeRow::Attributes(inode)) => {
                let names = if inode.is_directory() { inode.links.min(1) } else { inode.links };
                self.add(Account::Names(id), -i128::from(names));
                self.add(Account::Reserved(inode.policy), inode.reserved.into());
            }
            AnyRow::InList(ListRow::ReservedTotals(totals)) => totals
                .0
                .into_iter()
                .for_each(|(policy, bytes)| self.add(Account::Reserved(policy), -i128::from(bytes))),
            AnyRow::OfInode(_, InodeRow::Extent(_, extent))
            | AnyRow::Version { was: Some(InodeRow::Extent(_, extent)), .. } => {
                self.cover(Account::References, (extent.origin.pack, extent.origin.offset), extent.length, 1)
            }
            AnyRow::OfPack(origin, PackRow::Slice(start, slice)) => {
                self.cover(Account::References, (origin, start), slice.length, -i128::from(slice.references));
                self.cover(Account::Place, (slice.pack, slice.offset), slice.length, 1);
                self.add(Account::Live(slice.pack), slice.length.into());
            }
            AnyRow::OfPack(pack, PackRow::Usage(usage)) => {
                self.add(Account::Live(pack), -i128::from(usage.live_bytes))
            }
            AnyRow::OfPack(_, PackRow::Stored(stored)) => self.add(Account::Object(stored.object.id), 1),
            _ => {}
        }
    }
}

pub fn check(checker: &Checker) -> Result<(), FsError> {
    // `level` is the sum of a pack's edges so far, which is zero again after its last edge.
    let (mut next, mut level) = (Some(Account::Names(InodeId(0))), 0);
    while let Some(first) = next {
        let mut sheet = BalanceSheet { first, end: None, balances: BTreeMap::new() };
        for (start, end) in TABLES {
            checker.each_row(checker.view, start, end, |_, row| {
                row.iter().for_each(|row| sheet.enter_for_volumes(row, checker.counted_below));
                row.into_iter().for_each(|row| sheet.enter(row));
                Ok(())
            })?;
        }
        next = sheet.end;
        for (account, balance) in sheet.balances {
            if let Account::Names(id) = account
                && !checker.frozen.is_empty()
                && checker
                    .get(schema::inode(id), &())?
                    .is_none_or(|inode| checker.frozen.contains_key(&inode.volume))
            {
                continue;
            }
            if let Account::References(..) | Account::Place(..) | Account::Kept(..) = account {
                level += balance;
            }
            judge(account, balance, level).into_iter().for_each(|(rule, what)| checker.fault(rule, what));
        }
    }
    Ok(())
}

fn judge(account: Account, balance: i128, level: i128) -> Option<(Rule, String)> {
    let by = |amount: i128| format!("{} too {}", amount.abs(), if amount > 0 { "low" } else { "high" });
    Some(match account {
        Account::Names(id) => {
            (Rule::Links, format!("inode {} has a link count that is {} for its names", id.0, by(balance)))
        }
        Account::References(pack, start) if level != 0 => (
            Rule::References,
            format!("pack {pack} has a count of references at {start} that is {}", by(level)),
        ),
        Account::Place(pack, start) if level > 1 => {
            (Rule::Slices, format!("pack {pack} has {level} slices in its bytes at {start}"))
        }
        Account::Live(pack) => {
            (Rule::Packs, format!("pack {pack} has a count of live bytes that is {}", by(balance)))
        }
        Account::Object(object) if balance > 1 => {
            (Rule::Packs, format!("object {object} holds {balance} packs"))
        }
        Account::Kept(volume, pack, start) if level != 0 => (
            Rule::References,
            format!(
                "pack {pack} has a count of references at {start} from volume {volume} that is {}",
                by(level)
            ),
        ),
        Account::Held(volume) => {
            (Rule::Volumes, format!("volume {volume} has a count of held bytes that is {}", by(balance)))
        }
        Account::Bytes(volume, user) | Account::Files(volume, user) => {
            let whose = user.map(|user| format!("user {user} in ")).unwrap_or_default();
            let what = if let Account::Bytes(..) = account { "bytes" } else { "files" };
            (Rule::Quotas, format!("{whose}volume {volume} has a count of {what} that is {}", by(balance)))
        }
        Account::Reserved(policy) => (
            Rule::Quotas,
            format!("policy {} has a count of reserved bytes that is {}", policy.0, by(balance)),
        ),
        _ => return None,
    })
}
