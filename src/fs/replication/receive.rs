//! Makes a volume a copy of the snapshot in a stream, wholly or not at all.
//!
//! Each transaction records how many records it has reached, so a stream that breaks off can go on from there.
//! Until its end has come, readers see the volume as it was.

use std::collections::VecDeque;
use std::io::Read;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::apply::{Applied, Applier, time};
use super::stream::{SENT_DATA_BYTES, StreamError, StreamReader};
use super::unchanged::{check_fillable, check_unchanged};
use crate::format::stream::{Heading, Position, Record};
use crate::fs::data::{Need, WritePath};
use crate::fs::history::{Tree, each_changed_key};
use crate::fs::namespace::directory::check_name;
use crate::fs::namespace::schema::{self, Origin, Part, Receipt, Transition, Work};
use crate::fs::namespace::snapshot::{self, Snapshot, SnapshotId};
use crate::fs::namespace::steps::{GoesOn, retry_while_busy};
use crate::fs::namespace::table::MAX_NUMBER;
use crate::fs::namespace::{Inode, InodeId, Namespace, Transaction, VolumeId, usage, volume, xattr};
use crate::fs::rewrite::{Fates, Rewrite, Rewriter, edit};
use crate::fs::space::Admission;
use crate::fs::volumes::Divider;
use crate::fs::{FsError, Parts, VolumeError};
use crate::ids::PolicyId;

/// Tiny in the simulation, whose streams are short.
const RECORDS_AT_ONCE: usize = if cfg!(test) { 3 } else { 1024 };
/// What a record is taken to add to the metadata, besides an xattr's value.
const RECORD_ROW_BYTES: usize = 256;

#[derive(Debug, Serialize, Deserialize)]
pub struct Received {
    pub name: String,
    /// False if the volume had the snapshot already.
    pub is_new: bool,
}

/// What a sender needs to know of a volume.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Copies {
    /// The oldest first.
    pub snapshots: Vec<SnapshotCopy>,
    pub partial: Option<Partial>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SnapshotCopy {
    pub name: String,
    /// In hex. All copies of one snapshot have the same identity.
    pub identity: String,
    pub received: bool,
    pub holds: Vec<String>,
}

/// A snapshot that has been received in part.
#[derive(Debug, Serialize, Deserialize)]
pub struct Partial {
    pub identity: String,
    pub base: Option<String>,
    pub records: u64,
    /// A number, as text: many readers of JSON would round one of 64 bits.
    pub shape: String,
}

pub struct Receiver {
    namespace: Arc<Namespace>,
    write_path: Arc<dyn WritePath>,
    admission: Arc<Admission>,
    rewriter: Rewriter,
    divider: Divider,
}

/// One attempt at a stream.
struct Receive<'a> {
    receiver: &'a Receiver,
    rewrite: Rewrite,
    receipt: Receipt,
    base: Tree,
    /// The records that have been read and not applied, each with the position after it.
    records: VecDeque<(Record, Position)>,
    /// The data that came with `records`.
    data: Vec<u8>,
    /// How much of the first record has been applied, if it has been begun.
    done: Option<u64>,
    policy: PolicyId,
}

impl Receiver {
    pub fn new(parts: &Parts) -> Self {
        Self {
            namespace: parts.namespace.clone(),
            write_path: parts.write_path.clone(),
            admission: parts.admission.clone(),
            rewriter: Rewriter::new(parts),
            divider: Divider::new(parts),
        }
    }

    /// A directory that is no volume has no copies.
    pub fn copies(&self, top: InodeId) -> Result<Copies, FsError> {
        let hex = |identity: u128| format!("{identity:032x}");
        self.namespace.view(|view| {
            if !volume::is_top(view, top)? {
                return Ok(Copies::default());
            }
            let copy = |(id, snapshot): (SnapshotId, Snapshot)| SnapshotCopy {
                identity: hex(snapshot.identity(id)),
                received: snapshot.received.is_some(),
                name: snapshot.name,
                holds: snapshot.holds,
            };
            let partial = match Rewrite::load(view, top.0)?.map(|rewrite| rewrite.work) {
                Some(Work::Receiving(Receipt { identity, base, records, shape, .. })) => Some(Partial {
                    identity: hex(identity),
                    base: base.map(hex),
                    records,
                    shape: shape.to_string(),
                }),
                _ => None,
            };
            Ok(Copies { snapshots: snapshot::all_of(view, top.0)?.into_iter().map(copy).collect(), partial })
        })
    }

    /// Fails unless the volume is as one of its snapshots, as far as a stream can tell.
    pub fn check_copy(&self, volume: VolumeId, name: &str) -> Result<(), StreamError> {
        let (id, live) = self.namespace.view(|view| {
            Ok::<_, FsError>((snapshot::named(view, volume, name)?.0, Tree::live(view, volume)?))
        })?;
        check_unchanged(&self.namespace, Some(id), &live)
    }

    /// Returns the name of the snapshot that was given up, if there was one.
    pub fn abort(&self, volume: VolumeId, goes_on: GoesOn) -> Result<Option<String>, FsError> {
        self.rewriter.give_up_receiving(volume, goes_on)
    }

    /// `top` is a volume, or an empty directory that becomes one. The snapshot gets `name`, or else its own.
    pub fn receive(
        &self,
        top: InodeId,
        name: Option<&str>,
        input: &mut dyn Read,
        goes_on: GoesOn,
    ) -> Result<Received, StreamError> {
        let (mut stream, mut heading) = StreamReader::new(input)?;
        let name = name.map_or(heading.name, String::from);
        heading.name = name.clone();
        check_name(name.as_bytes()).map_err(|_| FsError::from(VolumeError::BadName(name.clone())))?;
        time(heading.taken).map_err(|_| StreamError::Damaged(0))?;
        self.namespace.view(usage::check_counted)?;
        if !self.namespace.view(|view| volume::is_top(view, top))? {
            self.check_applicable(top, &heading, &[])?;
            retry_while_busy(goes_on, |goes_on| self.divider.divide(top, goes_on))?;
        }
        let snapshots = self.namespace.view(|view| snapshot::all_of(view, top.0))?;
        if let Some((_, same)) =
            snapshots.iter().find(|(id, snapshot)| snapshot.identity(*id) == heading.identity)
        {
            // The sender would take it for a failure if its stream were not read.
            while !matches!(stream.read(&mut Vec::new())?, Record::End) {}
            return Ok(Received { name: same.name.clone(), is_new: false });
        }
        if snapshots.iter().any(|(_, snapshot)| snapshot.name == name) {
            return Err(StreamError::NameTaken(name));
        }
        let _claim = self.namespace.shown().claim_beside_others(top.0);
        let rewrite = match self.take_over(top.0, &heading)? {
            Some(rewrite) => rewrite,
            None => self.begin(top, &heading, &snapshots, goes_on)?,
        };
        let Work::Receiving(receipt) = rewrite.work.clone() else { return Err(FsError::TakenOver.into()) };
        let mut receive = Receive {
            receiver: self,
            base: self.namespace.view(|view| Tree::of_snapshot(view, rewrite.shown))?,
            policy: self.namespace.inode(top)?.policy,
            rewrite,
            receipt,
            records: VecDeque::new(),
            data: Vec::new(),
            done: None,
        };
        let outcome = receive.run(&mut stream, goes_on).and_then(|()| receive.finish(&heading, goes_on));
        if let Err(StreamError::Unfit { .. }) = outcome {
            self.rewriter.revert(&receive.rewrite, &mut |_| true)?;
        }
        outcome.map(|()| Received { name, is_new: true })
    }

    /// Returns the base, if the stream has one.
    fn check_applicable(
        &self,
        top: InodeId,
        heading: &Heading,
        snapshots: &[(SnapshotId, Snapshot)],
    ) -> Result<Option<SnapshotId>, StreamError> {
        if heading.start != Position::default() {
            return Err(StreamError::OtherPosition);
        }
        let Some((name, identity)) = &heading.base else {
            return check_fillable(&self.namespace.inode(top)?).map(|()| None);
        };
        let base = snapshots.iter().rfind(|(id, snapshot)| snapshot.identity(*id) == *identity);
        base.map(|(id, _)| Some(*id)).ok_or_else(|| StreamError::NoBase(name.clone()))
    }

    /// Takes up an unfinished receive of the same stream. An earlier receiver that is still running can then change
    /// nothing.
    fn take_over(&self, volume: VolumeId, heading: &Heading) -> Result<Option<Rewrite>, FsError> {
        self.admission.admit(InodeId(volume), Need::NoSpace)?;
        self.namespace.change(|transaction| {
            let Some(mut rewrite) = Rewrite::load(transaction, volume)? else { return Ok(None) };
            let Work::Receiving(receipt) = &mut rewrite.work else { return Ok(None) };
            if (receipt.identity, receipt.base)
                != (heading.identity, heading.base.as_ref().map(|base| base.1))
            {
                return Ok(None);
            }
            // Before its first record, a receive may not have seen the volume to be unchanged.
            if receipt.records == 0 {
                return Ok(None);
            }
            receipt.attempt += 1;
            rewrite.save(transaction).map(|()| Some(rewrite))
        })
    }

    fn begin(
        &self,
        top: InodeId,
        heading: &Heading,
        snapshots: &[(SnapshotId, Snapshot)],
        goes_on: GoesOn,
    ) -> Result<Rewrite, StreamError> {
        let (volume, base) = (top.0, self.check_applicable(top, heading, snapshots)?);
        self.rewriter.give_up_receiving(volume, goes_on)?;
        // The volume is checked before the freeze, so that a refusal holds up no writer. Only the check after the
        // freeze is free of races.
        self.write_path.publish(None)?;
        let live = retry_while_busy(goes_on, |_| self.namespace.view(|view| Tree::live(view, volume)))?;
        check_unchanged(&self.namespace, base, &live)?;
        let plan = |transaction: &mut Transaction| {
            let shown =
                snapshot::take_unlisted(transaction, Snapshot::new(volume, "", self.namespace.now()))?;
            let (name, identity, base) =
                (heading.name.clone(), heading.identity, heading.base.as_ref().map(|base| base.1));
            let receipt = Receipt { attempt: 0, name, identity, base, records: 0, shape: 0, node: 0 };
            Ok(Rewrite { volume, frozen: vec![volume], shown, work: Work::Receiving(receipt) })
        };
        let rewrite = retry_while_busy(goes_on, |_| self.rewriter.begin(plan))?;
        let frozen = self.namespace.view(|view| Tree::of_snapshot(view, rewrite.shown));
        if let Err(error) = frozen
            .map_err(StreamError::from)
            .and_then(|frozen| check_unchanged(&self.namespace, base, &frozen))
        {
            self.rewriter.revert(&rewrite, &mut |_| true)?;
            return Err(error);
        }
        Ok(rewrite)
    }
}

/// Whether the stream is to blame for a failure, and not the pool.
fn is_unfit(error: &FsError) -> bool {
    use FsError::*;
    matches!(
        error,
        NotFound
            | Stale
            | Exists
            | NotDirectory
            | IsDirectory
            | NotEmpty
            | NameTooLong
            | FileTooLarge
            | TooManyLinks
            | AttributeTooLarge
            | TooManyAttributes
            | InSnapshot
            | NotPermitted
            | Unsupported
            | Invalid
            | Volume(_)
    )
}

impl Receive<'_> {
    /// Applies all records up to the end.
    fn run(&mut self, stream: &mut StreamReader, goes_on: GoesOn) -> Result<(), StreamError> {
        let reached = Position { records: self.receipt.records, shape: self.receipt.shape };
        while stream.position.records < reached.records {
            if let Record::End = stream.read(&mut Vec::new())? {
                return Err(StreamError::OtherPosition);
            }
        }
        if stream.position != reached {
            return Err(StreamError::OtherPosition);
        }
        loop {
            let ending = self.read_some(stream);
            while !self.records.is_empty() {
                self.apply_some()?;
            }
            if ending? {
                return Ok(());
            }
            if !goes_on(self.receipt.records) {
                return Err(FsError::Stopped.into());
            }
        }
    }

    /// Returns whether the stream has ended.
    fn read_some(&mut self, stream: &mut StreamReader) -> Result<bool, StreamError> {
        let (max_bytes, mut xattr_bytes) =
            (self.receiver.write_path.load_bytes(self.policy).max(SENT_DATA_BYTES), 0);
        while self.records.len() < RECORDS_AT_ONCE
            && self.data.len() < max_bytes
            && xattr_bytes < 16 * xattr::MAX_BYTES
        {
            match stream.read(&mut self.data)? {
                Record::End => return Ok(true),
                record => {
                    xattr_bytes += row_bytes(&record) - RECORD_ROW_BYTES;
                    self.records.push_back((record, stream.position));
                }
            }
        }
        Ok(false)
    }

    /// Applies as many of the queued records as one transaction can.
    fn apply_some(&mut self) -> Result<(), StreamError> {
        let Receiver { namespace, write_path, admission, .. } = self.receiver;
        admission.admit(
            self.base.top,
            Need::Space(self.records.iter().map(|(record, _)| row_bytes(record)).sum()),
        )?;
        // While one record takes many transactions, the data of those behind it is not stored with each.
        let (count, data) =
            if self.done.is_some() { (1, &[][..]) } else { (self.records.len(), &self.data[..]) };
        admission.admit_growth(self.policy, data.len())?;
        let (mut outcome, mut reached) = (None, 0);
        let mut apply = |transaction: &mut Transaction, origin: Origin| {
            self.rewrite.enter(transaction)?;
            transaction.enforce_quotas();
            let mut applier = Applier::new(&self.base, InodeId(self.receipt.node), namespace.now());
            let (mut receipt, mut used, mut last) = (self.receipt.clone(), 0, Applied::Whole);
            for (record, position) in self.records.iter().take(count) {
                reached = position.records;
                last = applier.apply(
                    transaction,
                    record,
                    self.done.unwrap_or(0),
                    (origin.skip(used), self.policy),
                )?;
                let Applied::Whole = last else { break };
                used += if let Record::Data { length, .. } = record { u64::from(*length) } else { 0 };
                (receipt.records, receipt.shape, receipt.node) =
                    (position.records, position.shape, applier.node.0);
                if transaction.is_huge() {
                    break;
                }
            }
            let Rewrite { frozen, shown, .. } = self.rewrite.clone();
            let row = Transition::Rewriting { frozen, shown, work: Work::Receiving(receipt.clone()) };
            schema::transitions().put(transaction, &self.rewrite.volume, &row);
            outcome = Some((receipt, used as usize, last));
            Ok(())
        };
        let applied = match data {
            [_, ..] => write_path.load(self.policy, data, &mut apply),
            [] => namespace.change(|transaction| apply(transaction, Origin { pack: 0, offset: 0 })),
        };
        applied.map_err(|cause| match is_unfit(&cause) {
            true => StreamError::Unfit { record: reached, cause },
            false if cause.is_lack_of_space() || matches!(cause, FsError::QuotaExceeded) => {
                StreamError::NoRoom(cause)
            }
            false => cause.into(),
        })?;
        let (receipt, used, last) = outcome.ok_or(FsError::Stopped)?;
        self.records.drain(..(receipt.records - self.receipt.records) as usize);
        self.data.drain(..used);
        (self.receipt, self.done) =
            (receipt, if let Applied::InPart(done) = last { Some(done) } else { None });
        if let Applied::NeedsPolicy(policy) = last {
            self.policy = policy;
        }
        Ok(())
    }

    /// Makes orphans of all that has no name left, and then shows the new state and takes its snapshot.
    fn finish(&self, heading: &Heading, goes_on: GoesOn) -> Result<(), StreamError> {
        let (Receiver { namespace, admission, rewriter, .. }, volume) = (self.receiver, self.rewrite.volume);
        let orphan_all = each_changed_key(namespace, [volume], self.rewrite.shown..MAX_NUMBER, |keys| {
            admission.admit(self.base.top, Need::NoSpace)?;
            let fates = namespace.change(|transaction| {
                self.rewrite.enter(transaction)?;
                let mut fates = Fates::default();
                for (id, _) in keys.iter().filter(|(_, key)| Part::of_key(key) == Part::Attributes) {
                    match Inode::load(transaction, *id)? {
                        inode if !edit::is_detached(&inode) => {}
                        inode if inode.is_directory() && inode.size > 0 => {
                            let left = schema::listing(*id).page(transaction, &0, 1)?.pop();
                            let name =
                                left.map(|(_, listed)| String::from_utf8_lossy(&listed.name).into_owned());
                            return Err(VolumeError::InTheWay(name.unwrap_or_default()).into());
                        }
                        inode => edit::orphan(transaction, *id, inode, &mut fates)?,
                    }
                }
                Ok(fates)
            })?;
            rewriter.note(fates);
            Ok(())
        });
        let copy = Snapshot {
            received: Some(heading.identity),
            ..Snapshot::new(volume, &heading.name, time(heading.taken)?)
        };
        let take = |transaction: &mut Transaction| snapshot::take(transaction, copy.clone(), namespace.now());
        orphan_all
            .and_then(|()| retry_while_busy(goes_on, |_| rewriter.complete(&self.rewrite, take)))
            .map(drop)
            .map_err(|cause| match is_unfit(&cause) {
                true => StreamError::Unfit { record: self.receipt.records + 1, cause },
                false => cause.into(),
            })
    }
}

fn row_bytes(record: &Record) -> usize {
    RECORD_ROW_BYTES + if let Record::Xattr { value: Some(value), .. } = record { value.len() } else { 0 }
}
