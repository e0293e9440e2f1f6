//! Each kind of row, to and from its stored form.
//!
//! To give a row a field, give it a tail in `format` in place of `NoTail`, and fill that here.

use serde_bytes::{ByteBuf, Bytes};

use super::{
    Counters, Entry, Extent, Listed, Lock, Locker, Origin, PolicyChange, ROOT_VOLUME, Slice, StoredPack,
    Usage, Version,
};
use crate::clock::Timestamp;
use crate::format::tails::{
    InodeTail, LongPeriod, ScheduleTail, SliceTail, SnapshotTail, StoredPackTail, VersionTail,
};
use crate::format::v1::rows as v1;
use crate::fs::namespace::directory::check_name;
use crate::fs::namespace::snapshot::{Period, Schedule, Snapshot};
use crate::fs::namespace::table::{MAX_NUMBER, NoTail, Row};
use crate::fs::namespace::{Flags, Inode, InodeId, Kind, Owner};
use crate::ids::PolicyId;

pub(super) fn are_small(numbers: &[u64]) -> bool {
    numbers.iter().all(|&number| number <= MAX_NUMBER)
}

fn fits_a_pack(offset: u64, length: u64) -> bool {
    length > 0 && offset.saturating_add(length) <= u32::MAX.into()
}

fn stored_time(time: Timestamp) -> v1::Time {
    (time.seconds, time.nanoseconds)
}

fn time((seconds, nanoseconds): v1::Time) -> Timestamp {
    Timestamp { seconds, nanoseconds }
}

impl From<Kind> for v1::Kind {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::File => Self::File,
            Kind::Directory => Self::Directory,
            Kind::Symlink => Self::Symlink,
            Kind::Fifo => Self::Fifo,
            Kind::Socket => Self::Socket,
            Kind::CharacterDevice => Self::CharacterDevice,
            Kind::BlockDevice => Self::BlockDevice,
        }
    }
}

impl From<&v1::Kind> for Kind {
    fn from(kind: &v1::Kind) -> Self {
        match kind {
            v1::Kind::File => Self::File,
            v1::Kind::Directory => Self::Directory,
            v1::Kind::Symlink => Self::Symlink,
            v1::Kind::Fifo => Self::Fifo,
            v1::Kind::Socket => Self::Socket,
            v1::Kind::CharacterDevice => Self::CharacterDevice,
            v1::Kind::BlockDevice => Self::BlockDevice,
        }
    }
}

impl Row for () {
    type Body<'a> = ();
    type Tail = NoTail;

    fn to_stored(&self) -> (Self::Body<'_>, NoTail) {
        ((), NoTail {})
    }

    fn from_stored((): Self::Body<'_>, _: NoTail) -> Option<Self> {
        Some(())
    }
}

impl Row for u64 {
    type Body<'a> = u64;
    type Tail = NoTail;

    fn to_stored(&self) -> (Self::Body<'_>, NoTail) {
        (*self, NoTail {})
    }

    fn from_stored(number: Self::Body<'_>, _: NoTail) -> Option<Self> {
        are_small(&[number]).then_some(number)
    }
}

impl Row for ByteBuf {
    type Body<'a> = &'a Bytes;
    type Tail = NoTail;

    fn to_stored(&self) -> (Self::Body<'_>, NoTail) {
        (Bytes::new(self), NoTail {})
    }

    fn from_stored(bytes: Self::Body<'_>, _: NoTail) -> Option<Self> {
        Some(bytes.to_owned())
    }
}

impl Row for Counters {
    type Body<'a> = v1::Counters;
    type Tail = NoTail;

    fn to_stored(&self) -> (Self::Body<'_>, NoTail) {
        let Self { next_inode, next_pack, inodes, next_snapshot, snapshots, swept_snapshots } = *self;
        (v1::Counters { next_inode, next_pack, inodes, next_snapshot, snapshots, swept_snapshots }, NoTail {})
    }

    fn from_stored(body: Self::Body<'_>, _: NoTail) -> Option<Self> {
        let v1::Counters { next_inode, next_pack, inodes, next_snapshot, snapshots, swept_snapshots } = body;
        are_small(&[next_inode, next_pack, inodes, next_snapshot, snapshots]).then_some(Self {
            next_inode,
            next_pack,
            inodes,
            next_snapshot,
            snapshots,
            swept_snapshots,
        })
    }
}

impl Row for Inode {
    type Body<'a> = v1::Inode;
    type Tail = InodeTail;

    fn to_stored(&self) -> (Self::Body<'_>, InodeTail) {
        let body = v1::Inode {
            kind: self.kind.into(),
            permissions: self.permissions,
            user: self.owner.user,
            group: self.owner.group,
            links: self.links,
            size: self.size,
            allocated: self.allocated,
            device_number: self.device_number,
            accessed: stored_time(self.accessed),
            modified: stored_time(self.modified),
            changed: stored_time(self.changed),
            created: stored_time(self.created),
            policy: self.policy.0,
            has_own_policy: self.has_own_policy,
            xattr_name_bytes: self.xattr_name_bytes,
            is_untrimmed: self.is_untrimmed,
            parent: self.parent.0,
            last_position: self.last_position,
            seams: self.fragmentation_count,
        };
        let volume = Some(self.volume).filter(|volume| *volume != ROOT_VOLUME);
        let Self { position, xattr_value_bytes, reserved, .. } = *self;
        (body, InodeTail { volume, position, xattr_value_bytes, flags: self.flags.bits().into(), reserved })
    }

    fn read_usual_tail(bytes: &[u8]) -> Option<InodeTail> {
        InodeTail::read_usual(bytes)
    }

    fn from_stored(body: Self::Body<'_>, tail: InodeTail) -> Option<Self> {
        let volume = tail.volume.unwrap_or(ROOT_VOLUME);
        let is_within_limits = are_small(&[body.size, body.allocated, body.last_position, tail.position])
            && are_small(&[tail.xattr_value_bytes, tail.reserved])
            && volume < InodeId::LIMIT.0
            && body.xattr_name_bytes <= i32::MAX as u32;
        is_within_limits.then_some(Self {
            kind: Kind::from(&body.kind),
            permissions: body.permissions,
            owner: Owner { user: body.user, group: body.group },
            links: body.links,
            size: body.size,
            allocated: body.allocated,
            reserved: tail.reserved,
            flags: Flags::among(tail.flags),
            device_number: body.device_number,
            accessed: time(body.accessed),
            modified: time(body.modified),
            changed: time(body.changed),
            created: time(body.created),
            policy: PolicyId(body.policy),
            has_own_policy: body.has_own_policy,
            xattr_name_bytes: body.xattr_name_bytes,
            is_untrimmed: body.is_untrimmed,
            parent: InodeId(body.parent),
            last_position: body.last_position,
            fragmentation_count: body.seams,
            volume,
            position: tail.position,
            xattr_value_bytes: tail.xattr_value_bytes,
        })
    }
}

impl Row for Entry {
    type Body<'a> = v1::Entry;
    type Tail = NoTail;

    fn to_stored(&self) -> (Self::Body<'_>, NoTail) {
        (v1::Entry { inode: self.inode.0, position: self.position }, NoTail {})
    }

    fn from_stored(body: Self::Body<'_>, _: NoTail) -> Option<Self> {
        Some(Self { inode: InodeId(body.inode), position: body.position })
    }
}

impl Row for Listed {
    type Body<'a> = v1::Listed<'a>;
    type Tail = NoTail;

    fn to_stored(&self) -> (Self::Body<'_>, NoTail) {
        (v1::Listed { name: Bytes::new(&self.name), inode: self.inode.0, kind: self.kind.into() }, NoTail {})
    }

    fn from_stored(body: Self::Body<'_>, _: NoTail) -> Option<Self> {
        check_name(body.name).ok()?;
        Some(Self { name: body.name.to_owned(), inode: InodeId(body.inode), kind: Kind::from(&body.kind) })
    }
}

impl Row for Extent {
    type Body<'a> = v1::Extent;
    type Tail = NoTail;

    fn to_stored(&self) -> (Self::Body<'_>, NoTail) {
        let Self { length, origin } = *self;
        (v1::Extent { length, origin_pack: origin.pack, origin_offset: origin.offset }, NoTail {})
    }

    fn from_stored(body: Self::Body<'_>, _: NoTail) -> Option<Self> {
        let origin = Origin { pack: body.origin_pack, offset: body.origin_offset };
        fits_a_pack(origin.offset, body.length).then_some(Self { length: body.length, origin })
    }
}

impl Row for Slice {
    type Body<'a> = v1::Slice;
    type Tail = SliceTail;

    fn to_stored(&self) -> (Self::Body<'_>, SliceTail) {
        let Self { length, references, pack, offset, .. } = *self;
        (
            v1::Slice { length, references, pack, offset },
            SliceTail { keepers: self.version_references.clone() },
        )
    }

    fn from_stored(body: Self::Body<'_>, SliceTail { keepers }: SliceTail) -> Option<Self> {
        let v1::Slice { length, references, pack, offset } = body;
        let kept = keepers.iter().try_fold(0_u64, |sum, (_, count)| sum.checked_add(*count))?;
        let is_within_limits = fits_a_pack(offset, length) && are_small(&[references, kept]);
        is_within_limits.then_some(Self { length, references, pack, offset, version_references: keepers })
    }
}

impl Row for Usage {
    type Body<'a> = v1::Usage;
    type Tail = NoTail;

    fn to_stored(&self) -> (Self::Body<'_>, NoTail) {
        (v1::Usage { policy: self.policy.0, live_bytes: self.live_bytes }, NoTail {})
    }

    fn from_stored(body: Self::Body<'_>, _: NoTail) -> Option<Self> {
        let v1::Usage { policy, live_bytes } = body;
        (live_bytes <= u32::MAX.into()).then_some(Self { policy: PolicyId(policy), live_bytes })
    }
}

impl Row for StoredPack {
    type Body<'a> = v1::StoredPack;
    type Tail = StoredPackTail;

    fn to_stored(&self) -> (Self::Body<'_>, StoredPackTail) {
        let Self { object, length, piece_bytes, is_compressed, salt, is_prefix, is_resident } = *self;
        (
            v1::StoredPack { object: object.into(), length, piece_bytes, is_compressed, salt },
            StoredPackTail { is_prefix, is_resident },
        )
    }

    fn from_stored(body: Self::Body<'_>, tail: StoredPackTail) -> Option<Self> {
        let StoredPackTail { is_prefix, is_resident } = tail;
        let v1::StoredPack { object, length, piece_bytes, is_compressed, salt } = body;
        let object = object.try_into().ok()?;
        (piece_bytes >= 4096).then_some(Self {
            object,
            length,
            piece_bytes,
            is_compressed,
            salt,
            is_prefix,
            is_resident,
        })
    }
}

impl Row for Version {
    type Body<'a> = v1::Version<'a>;
    type Tail = VersionTail;

    fn to_stored(&self) -> (Self::Body<'_>, VersionTail) {
        (
            v1::Version { after: self.after, value: self.value.as_ref().map(|value| Bytes::new(value)) },
            VersionTail { volume: self.volume },
        )
    }

    fn from_stored(body: Self::Body<'_>, VersionTail { volume }: VersionTail) -> Option<Self> {
        Some(Self { after: body.after, value: body.value.map(Bytes::to_owned), volume })
    }
}

impl Row for Snapshot {
    type Body<'a> = v1::Snapshot<'a>;
    type Tail = SnapshotTail;

    fn to_stored(&self) -> (Self::Body<'_>, SnapshotTail) {
        let (period, long_period) = match self.period {
            None => (None, None),
            Some(Period::Hour) => (Some(v1::Period::Hour), None),
            Some(Period::Day) => (Some(v1::Period::Day), None),
            Some(Period::Week) => (None, Some(LongPeriod::Week)),
            Some(Period::Month) => (None, Some(LongPeriod::Month)),
            Some(Period::Year) => (None, Some(LongPeriod::Year)),
        };
        let Self { next_inode, next_pack, received, .. } = *self;
        let volume = Some(self.volume).filter(|volume| *volume != ROOT_VOLUME);
        (
            v1::Snapshot { name: &self.name, taken: stored_time(self.taken), next_inode, period },
            SnapshotTail { volume, long_period, holds: self.holds.clone(), next_pack, received },
        )
    }

    fn from_stored(body: Self::Body<'_>, tail: SnapshotTail) -> Option<Self> {
        let SnapshotTail { volume, long_period, holds, next_pack, received } = tail;
        let period = match (body.period, long_period) {
            (None, None) => None,
            (Some(v1::Period::Hour), _) => Some(Period::Hour),
            (Some(v1::Period::Day), _) => Some(Period::Day),
            (_, Some(LongPeriod::Week)) => Some(Period::Week),
            (_, Some(LongPeriod::Month)) => Some(Period::Month),
            (_, Some(LongPeriod::Year)) => Some(Period::Year),
        };
        let volume = Some(volume.unwrap_or(ROOT_VOLUME)).filter(|volume| *volume < InodeId::LIMIT.0)?;
        let (name, taken, next_inode) = (body.name.into(), time(body.taken), body.next_inode);
        Some(Self { name, taken, next_inode, period, volume, holds, next_pack, received })
    }
}

impl Row for Schedule {
    type Body<'a> = v1::Schedule;
    type Tail = ScheduleTail;

    fn to_stored(&self) -> (Self::Body<'_>, ScheduleTail) {
        let Self { hourly, daily, weekly, monthly, yearly } = *self;
        (v1::Schedule { hourly, daily }, ScheduleTail { weekly, monthly, yearly })
    }

    fn from_stored(body: Self::Body<'_>, tail: ScheduleTail) -> Option<Self> {
        let ScheduleTail { weekly, monthly, yearly } = tail;
        Some(Self { hourly: body.hourly, daily: body.daily, weekly, monthly, yearly })
    }
}

impl Row for PolicyChange {
    type Body<'a> = v1::PolicyChange;
    type Tail = NoTail;

    fn to_stored(&self) -> (Self::Body<'_>, NoTail) {
        let Self { policy, migrates, overrides } = *self;
        (v1::PolicyChange { policy: policy.0, migrates, overrides }, NoTail {})
    }

    fn from_stored(body: Self::Body<'_>, _: NoTail) -> Option<Self> {
        Some(Self { policy: PolicyId(body.policy), migrates: body.migrates, overrides: body.overrides })
    }
}

impl Row for Vec<(u32, Lock)> {
    type Body<'a> = Vec<v1::Lock>;
    type Tail = NoTail;

    fn to_stored(&self) -> (Self::Body<'_>, NoTail) {
        let stored = |&(epoch, lock): &(u32, Lock)| {
            let Lock { locker: Locker { owner, handle }, pid, first, last, is_exclusive } = lock;
            v1::Lock { epoch, owner, handle, pid, first, last, is_exclusive }
        };
        (self.iter().map(stored).collect(), NoTail {})
    }

    fn from_stored(body: Self::Body<'_>, _: NoTail) -> Option<Self> {
        let lock = |v1::Lock { epoch, owner, handle, pid, first, last, is_exclusive }| {
            (epoch, Lock { locker: Locker { owner, handle }, pid, first, last, is_exclusive })
        };
        Some(body.into_iter().map(lock).collect())
    }
}

#[cfg(test)]
mod tests {
    use serde::{Deserialize, Serialize};

    use super::*;
    use crate::archive::ObjectInfo;
    use crate::format::FormatError;
    use crate::format::v1::{Code, Layout, Object};
    use crate::format::volumes::{Account, Era, Freeze, Receipt, Tally, Transition, Volume, Work};
    use crate::fs::namespace::table::{ROW, decode, encode};

    /// `fields` is all of the row after its version byte.
    #[track_caller]
    fn assert_stored_as<V: Row>(row: V, fields: &[u8]) {
        let bytes = [&[1], fields].concat();
        assert_eq!(encode(&row), bytes);
        assert_eq!(decode::<V>(&bytes).map(|read| encode(&read)), Ok(bytes));
    }

    #[test]
    fn the_rows_of_the_tree_keep_the_bytes_of_version_1() {
        let inode = Inode {
            kind: Kind::Symlink,
            permissions: 0o644,
            owner: Owner { user: 3, group: 4 },
            links: 5,
            size: 6,
            allocated: 7,
            reserved: 0,
            flags: Flags::default(),
            device_number: 8,
            accessed: time((-1, 9)),
            modified: time((10, 11)),
            changed: time((12, 13)),
            created: time((14, 15)),
            policy: PolicyId(16),
            has_own_policy: true,
            xattr_name_bytes: 17,
            is_untrimmed: false,
            parent: InodeId(18),
            last_position: 19,
            fragmentation_count: 21,
            volume: ROOT_VOLUME,
            position: 0,
            xattr_value_bytes: 0,
        };
        assert_stored_as(
            inode,
            &[2, 0xa4, 3, 3, 4, 5, 6, 7, 8, 1, 9, 20, 11, 24, 13, 28, 15, 16, 1, 17, 0, 18, 19, 21],
        );
        let kinds = [
            Kind::File,
            Kind::Directory,
            Kind::Symlink,
            Kind::Fifo,
            Kind::Socket,
            Kind::CharacterDevice,
            Kind::BlockDevice,
        ];
        for (number, kind) in (0..).zip(kinds) {
            assert_stored_as(
                Listed { name: ByteBuf::from("a"), inode: InodeId(9), kind },
                &[1, b'a', 9, number],
            );
        }
        assert_stored_as(Entry { inode: InodeId(2), position: 300 }, &[2, 0xac, 2]);
        assert_stored_as(Extent { length: 2, origin: Origin { pack: 3, offset: 4 } }, &[2, 3, 4]);
        assert_stored_as(ByteBuf::from([7, 8]), &[2, 7, 8]);
        assert_stored_as(300_u64, &[0xac, 2]);
        assert_stored_as((), &[]);
    }

    #[test]
    fn the_rows_of_packs_keep_the_bytes_of_version_1() {
        assert_stored_as(
            Slice { length: 2, references: 3, pack: 4, offset: 5, version_references: Vec::new() },
            &[2, 3, 4, 5],
        );
        assert_stored_as(Usage { policy: PolicyId(2), live_bytes: 3 }, &[2, 3]);
        let layout = Layout { code: Code::RsCauchy, data: 4, parity: 2, duplication: 1, segment_size: 4096 };
        let object = Object { id: (5, 6), policy: 7, layout, length: 8, checksum: [9; 16] };
        let object = ObjectInfo::try_from(object).unwrap();
        let pack = StoredPack {
            object,
            length: 10,
            piece_bytes: 4096,
            is_compressed: false,
            salt: Some([11; 32]),
            is_prefix: false,
            is_resident: false,
        };
        let bytes =
            [&[5, 6, 7, 1, 4, 2, 1, 0x80, 32, 8][..], &[9; 16], &[10, 0x80, 32, 0, 1], &[11; 32]].concat();
        assert_stored_as(pack, &bytes);
        assert_stored_as(
            StoredPack { is_prefix: true, ..pack },
            &[&bytes[..], b"\xa1\x69is_prefix\xf5"].concat(),
        );
    }

    #[test]
    fn the_other_rows_keep_the_bytes_of_version_1() {
        let counters = Counters {
            next_inode: 2,
            next_pack: 3,
            inodes: 4,
            next_snapshot: 5,
            snapshots: 6,
            swept_snapshots: 7,
        };
        assert_stored_as(counters, &[2, 3, 4, 5, 6, 7]);
        assert_stored_as(
            Version { after: 5, value: Some(ByteBuf::from([7, 8])), volume: None },
            &[5, 1, 2, 7, 8],
        );
        for (period, number) in [(Period::Hour, 0), (Period::Day, 1)] {
            let snapshot = Snapshot {
                next_inode: 5,
                period: Some(period),
                ..Snapshot::new(ROOT_VOLUME, "a", time((2, 3)))
            };
            assert_stored_as(snapshot, &[1, b'a', 4, 3, 5, 1, number]);
        }
        assert_stored_as(Schedule { hourly: 2, daily: 3, ..Schedule::default() }, &[2, 3]);
        assert_stored_as(PolicyChange { policy: PolicyId(2), migrates: true, overrides: false }, &[2, 1, 0]);
        let lock =
            Lock { locker: Locker { owner: 3, handle: 4 }, pid: 5, first: 6, last: 7, is_exclusive: true };
        assert_stored_as(vec![(2, lock)], &[1, 2, 3, 4, 5, 6, 7, 1]);
    }

    #[test]
    fn the_rows_of_volumes_keep_their_bytes() {
        let account = Account { bytes: 2, files: 3, max_bytes: Some(4), max_files: None };
        assert_stored_as(account, &[2, 3, 1, 4, 0]);
        let tally = Tally {
            account,
            held_bytes: 5,
            counted_below: 6,
            freeze: Some(Freeze::Receiving),
            is_dividing: false,
        };
        assert_stored_as(tally, &[2, 3, 1, 4, 0, 5, 6, 1, 1, 0]);
        let eras = vec![Era { from: 0, volume: 7, is_in_pool_snapshots: true }];
        let volume = Volume {
            within: 2,
            created: 3,
            since: 4,
            placed: 5,
            is_deleted: false,
            wants_pool_snapshots: true,
            eras,
        };
        assert_stored_as(volume, &[2, 6, 4, 5, 0, 1, 1, 0, 7, 1]);
        assert_stored_as(Transition::Dividing { is_surveyed: true }, &[0, 1]);
        let receipt = Receipt {
            attempt: 4,
            name: "a".into(),
            identity: 5,
            base: Some(6),
            records: 7,
            shape: 8,
            node: 9,
        };
        let works = [
            (Work::Reverting, &[0][..]),
            (Work::Restoring, &[1]),
            (Work::Receiving(receipt), &[2, 4, 1, b'a', 5, 1, 6, 7, 8, 9]),
        ];
        for (work, bytes) in works {
            assert_stored_as(
                Transition::Rewriting { frozen: vec![2], shown: 3, work },
                &[&[1, 1, 2, 3], bytes].concat(),
            );
        }
    }

    #[test]
    fn flags_and_reservations_keep_their_bytes() {
        use super::super::{Reservation, ReservedTotals};
        let inode = Inode::new(Kind::File, 0, Owner { user: 0, group: 0 }, Timestamp::default());
        let tail = b"\xa2\x61f\x10\x61r\x03";
        assert_stored_as(
            Inode { flags: Flags::IMMUTABLE, reserved: 3, ..inode },
            &[&[0; 23][..], tail].concat(),
        );
        assert_stored_as(Reservation { length: 5 }, &[5]);
        assert_stored_as(ReservedTotals([(PolicyId(2), 3)].into()), &[1, 2, 3]);
    }

    #[test]
    fn the_tails_that_came_with_volumes_keep_their_bytes() {
        let inode = Inode::new(Kind::File, 0, Owner { user: 0, group: 0 }, Timestamp::default());
        let tail = b"\xa3\x61v\x02\x61p\x03\x61x\x04";
        assert_stored_as(
            Inode { volume: 2, position: 3, xattr_value_bytes: 4, ..inode },
            &[&[0; 23][..], tail].concat(),
        );
        let slice = Slice { length: 2, references: 3, pack: 4, offset: 5, version_references: vec![(6, 1)] };
        assert_stored_as(slice, b"\x02\x03\x04\x05\xa1\x61k\x81\x82\x06\x01");
        assert_stored_as(Version { after: 5, value: None, volume: Some(2) }, b"\x05\x00\xa1\x61v\x02");
        let schedule = Schedule { hourly: 1, daily: 2, weekly: 3, monthly: 4, yearly: 5 };
        assert_stored_as(schedule, b"\x01\x02\xa3\x66weekly\x03\x67monthly\x04\x66yearly\x05");
        let taken = Snapshot::new(2, "a", Timestamp::default());
        assert_eq!(taken.identity(1), 109329358433356984262509923535704989535);
        let snapshot = Snapshot {
            period: Some(Period::Week),
            holds: vec!["b".into()],
            next_pack: Some(3),
            received: Some(4),
            ..taken
        };
        assert_stored_as(
            snapshot,
            b"\x01a\0\0\0\0\xa5\x66volume\x02\x6blong_period\x64Week\x65holds\x81\x61b\x69next_pack\x03\x68received\x04",
        );
    }

    /// An entry as a later release might have it.
    struct Grown(Entry, Gained);

    #[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
    #[serde(default)]
    struct Gained {
        volume: u64,
    }

    impl Row for Grown {
        type Body<'a> = v1::Entry;
        type Tail = Gained;

        fn to_stored(&self) -> (v1::Entry, Gained) {
            (self.0.to_stored().0, self.1)
        }

        fn from_stored(body: v1::Entry, tail: Gained) -> Option<Self> {
            Some(Self(Entry::from_stored(body, NoTail {})?, tail))
        }
    }

    #[test]
    fn a_row_gains_a_field_without_a_new_version() {
        let entry = Entry { inode: InodeId(2), position: 3 };
        assert_stored_as(Grown(entry, Gained::default()), &[2, 3]);
        let grown = encode(&Grown(entry, Gained { volume: 7 }));
        assert_eq!(decode::<Grown>(&grown).map(|read| read.1.volume), Ok(7));
        assert_eq!(decode::<Entry>(&grown).map(|read| encode(&read)), Ok(encode(&entry)));
        for damaged in [&grown[..grown.len() - 1], &[&grown[..], &[0]].concat()] {
            assert_eq!(decode::<Entry>(damaged).err(), Some(FormatError::Damaged(ROW)));
        }
    }
}
