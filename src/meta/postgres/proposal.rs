//! Changes to upgraded tables, with what was read for them, as `commit_group` takes them.

use std::collections::BTreeMap;

use twox_hash::XxHash3_64;

use super::cache::Basis;
use super::known_rows::Stretch;
use super::observed::Observations;
use super::value::Value;
use crate::fence;
use crate::meta::Changes;

/// Keys that share so many first bytes, as those of one inode or pack do, share a lock.
const LOCKED_PREFIX_BYTES: usize = 9;
/// A server keeps room for 64 locks for each session, by default.
const MAX_LOCKS: usize = 48;

#[derive(Default)]
pub struct Proposal {
    pub seen: Observations,
    /// The one basis of all that was read, if there is one.
    pub basis: Option<Basis>,
    pub changes: Changes,
    /// The changes may alter what users see.
    pub is_seen_by_users: bool,
}

/// The keys to put, their values, and the keys to delete.
pub fn changes_as_parameters(changes: &Changes) -> [Value; 3] {
    let (mut keys, mut values, mut deleted) = (Vec::new(), Vec::new(), Vec::new());
    for (key, value) in changes.iter() {
        if value.is_some() { &mut keys } else { &mut deleted }.push(key.to_vec());
        values.extend(value.map(<[u8]>::to_vec));
    }
    [keys, values, deleted].map(Value::from)
}

fn prefix_of(key: &[u8]) -> &[u8] {
    &key[..key.len().min(LOCKED_PREFIX_BYTES)]
}

/// The prefix that all keys in the stretch must have, if there is one.
fn prefix_over(stretch: &Stretch) -> Option<&[u8]> {
    let (prefix, end) = (prefix_of(&stretch.start), &stretch.end[..]);
    let last = prefix.iter().rposition(|byte| *byte < u8::MAX)?;
    let beyond = [&prefix[..last], &[prefix[last] + 1]].concat();
    (stretch.is_one_key() || prefix.len() == LOCKED_PREFIX_BYTES && end <= &beyond[..]).then_some(prefix)
}

impl Proposal {
    /// The locks in the one order that all mounts take them in. Empty where only the lock over the whole pool
    /// will do.
    pub fn locks(&self, pool: u64) -> Vec<i64> {
        let read = self.seen.iter().map(|seen| Some((prefix_over(seen)?, false)));
        let written = self.changes.iter().map(|(key, _)| Some((prefix_of(key), true)));
        let all: Option<BTreeMap<_, _>> = read.chain(written).try_fold(BTreeMap::new(), |mut all, lock| {
            all.extend([lock?]);
            Some(all)
        });
        let lock = |(prefix, writes)| {
            (XxHash3_64::oneshot_with_seed(pool, prefix) & !1 | u64::from(writes)).cast_signed()
        };
        all.filter(|all| all.len() <= MAX_LOCKS).into_iter().flatten().map(lock).collect()
    }

    /// The keys that were read and their values, and then the starts, the ends and the counts of the ranges.
    pub fn reads_as_parameters(&self) -> [Value; 5] {
        let (mut keys, mut values, mut starts, mut ends, mut counts) =
            (vec![], vec![], vec![], vec![], vec![]);
        for stretch in self.seen.iter().filter(|_| fence::stands("validated reads")) {
            keys.extend(stretch.rows.iter().map(|(key, _)| key.to_vec()));
            values.extend(stretch.rows.iter().map(|(_, value)| value.to_vec()));
            if !stretch.is_one_key() {
                starts.push(stretch.start.to_vec());
                ends.push(stretch.end.to_vec());
                counts.push(stretch.rows.len() as i64);
            } else if stretch.rows.is_empty() {
                keys.push(stretch.start.to_vec());
                values.push(Vec::new());
            }
        }
        [keys.into(), values.into(), starts.into(), ends.into(), counts.into()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::Key;

    fn locks(reads: &[(&[u8], &[u8])], writes: &[&[u8]]) -> Vec<i64> {
        let stretch = |&(start, end): &(&[u8], &[u8])| Stretch {
            start: Key::from_slice(start),
            end: Key::from_slice(end),
            rows: Vec::new(),
        };
        let mut proposal = Proposal { seen: reads.iter().map(stretch).collect(), ..Proposal::default() };
        writes.iter().for_each(|key| proposal.changes.set(Key::from_slice(key), None));
        proposal.locks(7)
    }

    fn exclude_each_other(one: &[i64], other: &[i64]) -> bool {
        one.is_empty()
            || other.is_empty()
            || one.iter().any(|a| other.iter().any(|b| a >> 1 == b >> 1 && (a | b) & 1 == 1))
    }

    #[test]
    fn a_write_waits_for_the_readers_of_any_range_that_has_its_key_and_for_few_others() {
        let writer = locks(&[], &[b"i0000000\xffname"]);
        assert!(exclude_each_other(&writer, &writer));
        for (start, end, overlaps) in [
            (&b"i0000000\xffname"[..], &b"i0000000\xffname\0"[..], true),
            (b"i0000000\xff", b"i0000001", true),
            (b"i0000000a", b"i0000001", true),
            (b"i", b"j", true),
            (b"i0000000a", b"i0000000b", false),
            (b"c", b"c\0", false),
        ] {
            let reader = locks(&[(start, end)], &[]);
            assert_eq!(exclude_each_other(&writer, &reader), overlaps, "{}", start.escape_ascii());
        }
        let [one, other] = [b"i00000001", b"i00000002"].map(|key| locks(&[(b"c", b"c\0")], &[key]));
        assert!(!exclude_each_other(&one, &other));
    }
}
