//! The root records that one device holds.
//!
//! A device's root file has the current record, and then the one before it. So both are replaced in one step, and a
//! device whose current record has rotted can still say which history it is from.

use super::root::Root;
use crate::device::{Device, DeviceError};
use crate::format::FormatError;
use crate::format::root::ROOT;
use crate::ids::PoolId;

const MAX_FILE_BYTES: usize = 64 << 20;

#[derive(Clone, Default)]
pub struct Held {
    /// `None` when the device has no record.
    pub current: Option<Result<Root, FormatError>>,
    pub previous: Option<Result<Root, FormatError>>,
    /// The highest promise among the device's records.
    pub promised_epoch: u32,
    /// The bytes of `current` and of `previous`.
    records: [Vec<u8>; 2],
}

impl Held {
    pub fn read(device: &dyn Device, pool: PoolId) -> Result<Self, DeviceError> {
        Ok(Self::newest_of(&device.read_roots(MAX_FILE_BYTES)?, pool))
    }

    pub fn only(current: Option<Result<Root, FormatError>>) -> Self {
        let promised_epoch = current.iter().flatten().map(|root| root.promised_epoch).sum();
        Self { current, promised_epoch, ..Self::default() }
    }

    /// The newest record in `files`. A bucket may have several root files. The promise is the highest in any
    /// of them, since a claim that landed late may carry an old version.
    pub(super) fn newest_of(files: &[Vec<u8>], pool: PoolId) -> Self {
        let all: Vec<_> = files.iter().map(|file| Self::parse(file, pool)).collect();
        let promised_epoch = all.iter().map(|held| held.promised_epoch).fold(0, u32::max);
        let rank = |held: &Self| {
            (held.later_release().is_some(), held.root().map(|root| (root.version, root.promised_epoch)))
        };
        Self { promised_epoch, ..all.into_iter().max_by_key(rank).unwrap_or_default() }
    }

    fn parse(file: &[u8], pool: PoolId) -> Self {
        let intact_at = |start: usize| ROOT.payload_up_to(&file[start..]).ok().map(|(.., length)| length);
        // The length of a damaged record cannot be trusted, so the next one is searched for.
        let end = intact_at(0).or_else(|| (1..file.len()).find(|&start| intact_at(start).is_some()));
        let (current, previous) = file.split_at(end.unwrap_or(file.len()));
        Self {
            previous: (!previous.is_empty()).then(|| Root::decode(previous, pool)),
            records: [current.to_vec(), previous.to_vec()],
            ..Self::only(Some(Root::decode(current, pool)))
        }
    }

    pub fn root(&self) -> Option<&Root> {
        self.current.as_ref()?.as_ref().ok()
    }

    pub fn previous_root(&self) -> Option<&Root> {
        self.previous.as_ref()?.as_ref().ok()
    }

    /// The newest record that is intact.
    pub fn best_root(&self) -> Option<&Root> {
        self.root().or(self.previous_root())
    }

    pub fn is_intact(&self) -> bool {
        self.root().is_some() && !matches!(self.previous, Some(Err(_)))
    }

    /// Why this release must leave the device alone, if a later one wrote its record.
    pub fn later_release(&self) -> Option<&FormatError> {
        self.current.as_ref()?.as_ref().err().filter(|error| error.is_of_later_release())
    }

    /// The record to keep behind `next`. It never has a different wrapped key, which an old secret could
    /// open.
    pub fn record_before(&self, next: &Root) -> &[u8] {
        let precedes = |root: &Root| root.version < next.version && root.wrapped_key == next.wrapped_key;
        let mut records = [self.root(), self.previous_root()].into_iter().zip(&self.records);
        records.find(|(root, _)| root.is_some_and(precedes)).map_or(&[], |(_, bytes)| bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::DeviceId;
    use crate::meta::Roots;
    use crate::meta::root::Version;
    use crate::meta::tests::root_of;

    #[test]
    fn a_claim_that_lands_late_hides_no_newer_version_and_its_promise_is_kept() {
        let first = root_of("1+1");
        let record = |promised_epoch, sequence| {
            Root { promised_epoch, version: Version { epoch: 6, sequence }, ..first.clone() }
                .encode()
                .unwrap()
        };
        let found = Held::newest_of(&[record(6, 2), b"damaged".into(), record(9, 1)], first.pool);
        let newest = Roots::among_held(vec![(DeviceId(0), found)]).unwrap().newest;
        assert_eq!((newest.version.sequence, newest.promised_epoch), (2, 9));
    }

    #[test]
    fn damage_to_any_byte_shows_and_leaves_one_of_the_two_records() {
        let (mut root, pool) = (root_of("1+1"), root_of("1+1").pool);
        let before = Held::parse(&root.encode().unwrap(), pool);
        root.advance_to(1);
        let record = root.encode().unwrap();
        let file = [&record[..], before.record_before(&root)].concat();
        assert!(Held::parse(&file, pool).is_intact());
        for position in 0..file.len() {
            let mut damaged = file.clone();
            damaged[position] ^= 1;
            let held = Held::parse(&damaged, pool);
            let expected = u64::from(position >= record.len());
            assert_eq!((held.is_intact(), held.best_root().unwrap().version.sequence), (false, expected));
        }
    }

    #[test]
    fn a_previous_record_counts_for_more_than_an_old_device_whose_record_is_intact() {
        let mut root = root_of("1+1");
        let old = Held::parse(&root.encode().unwrap(), root.pool);
        root.advance_to(5);
        let rotten = Held::parse(&[&b"rot"[..], &root.encode().unwrap()].concat(), root.pool);
        let roots = Roots::among_held(vec![(DeviceId(0), old), (DeviceId(1), rotten)]).unwrap();
        assert_eq!((roots.newest.version.sequence, roots.set_aside), (5, Vec::new()));
    }

    #[test]
    fn no_record_is_kept_that_an_old_secret_would_open() {
        let (mut root, secret) =
            (root_of("1+1"), |text: &str| crate::cipher::Secret::new(text.into()).unwrap());
        root.encrypt(&secret("old"));
        let before = Held::parse(&root.encode().unwrap(), root.pool);
        root.advance_to(1);
        assert!(!before.record_before(&root).is_empty());
        root.wrapped_key = root.cipher.wrapped(&secret("new"), root.pool);
        assert!(before.record_before(&root).is_empty());
    }
}
