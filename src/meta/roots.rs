//! Elects the pool's root record among those on the devices, and says how certain the election is.
//!
//! Devices from another history than the elected one are set aside, and nothing is written to them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::MetaError;
use super::held::Held;
use super::history::History;
use super::lineage::Lineage;
use super::root::Root;
use crate::cipher::{Cipher, Secret, WrappedKey};
use crate::format::FormatError;
use crate::format::root::DAMAGED;
use crate::ids::DeviceId;
use crate::object::{self, Devices, Round};

#[derive(Clone)]
pub struct Roots {
    pub newest: Root,
    /// The devices that hold exactly the version of `newest`.
    pub holders: Vec<DeviceId>,
    /// The devices that answered, but with no record or a damaged one.
    pub damaged: Vec<DeviceId>,
    /// The devices that hold another history.
    pub set_aside: Vec<DeviceId>,
    /// Whether it is unclear which history is the pool's, so `newest` is only a guess.
    pub is_disputed: bool,
    /// Whether `newest` rests on devices that the pool is known to have gone on without.
    pub is_abandoned: bool,
    /// Whether the owner gives up the part of the journal that cannot be read.
    pub(super) accepts_lost_journal: bool,
    /// The id of this process, should it become the writer.
    pub(super) writer: u64,
    history: History,
    /// The wrapped keys of those histories that the secret given to `unlock` does not open.
    unopened_keys: Vec<WrappedKey>,
    /// What each device gave. The key may yet show some records to be forged.
    records: Vec<(DeviceId, Held)>,
}

/// What each device that answers holds.
fn read_records(devices: &Arc<Devices>) -> Vec<(DeviceId, Held)> {
    let mut round = Round::new(devices);
    for slot in devices.slots() {
        if let Some(device) = slot.device() {
            round.read(device.0.into(), slot, |connection| {
                Held::read(&*connection.device, connection.label.pool)
            });
        }
    }
    let mut records = Vec::new();
    for (device, answer) in round.finish() {
        match answer {
            Ok(held) => records.push((DeviceId(device as u16), held)),
            Err(error) => log::warn!("device {device}: cannot read its root record: {error}"),
        }
    }
    records
}

impl Roots {
    pub fn of_new_pool(head: Root) -> Self {
        Self::of(History { head, devices: Vec::new(), voters: Vec::new(), damaged: Vec::new() }, Vec::new())
    }

    /// The devices are not read at one instant, so another host's claim meanwhile can look like a fork: the
    /// records from before it lack the promise. A fork counts only if a second reading shows it too.
    pub fn read(devices: &Arc<Devices>) -> Result<Self, MetaError> {
        let mut records = read_records(devices);
        if History::all_in(&records).len() > 1 {
            // A device that has stopped answering keeps its record, so that silence hides no fork.
            let newest: BTreeMap<_, _> = records.into_iter().chain(read_records(devices)).collect();
            records = newest.into_iter().collect();
        }
        Self::among_held(records)
    }

    /// Elects among records that have been read already. A device that has no record gives `None`.
    pub fn among(found: Vec<(DeviceId, Option<Result<Root, FormatError>>)>) -> Result<Self, MetaError> {
        Self::among_held(found.into_iter().map(|(device, record)| (device, Held::only(record))).collect())
    }

    pub(super) fn among_held(records: Vec<(DeviceId, Held)>) -> Result<Self, MetaError> {
        for (device, held) in &records {
            match &held.current {
                Some(Ok(_)) => {}
                Some(Err(error)) if error.is_of_later_release() => return Err(error.clone().into()),
                Some(Err(damage)) => log::warn!("device {device}: {damage}"),
                None => log::warn!("device {device} has no root record"),
            }
        }
        Self::elect(records).ok_or(MetaError::NoRoot)
    }

    fn elect(records: Vec<(DeviceId, Held)>) -> Option<Self> {
        let histories = History::all_in(&records);
        // Until the key has been tried, a plain record beside encrypted ones is no rival to them.
        let is_encrypted = histories.first()?.head.wrapped_key.is_some();
        let is_alike = |position: &usize| histories[*position].head.wrapped_key.is_some() == is_encrypted;
        let winner = History::undisputed(&histories).filter(is_alike);
        let history = histories.get(winner.unwrap_or(0))?.clone();
        Some(Self { is_disputed: winner.is_none(), ..Self::of(history, records) })
    }

    fn of(history: History, records: Vec<(DeviceId, Held)>) -> Self {
        let mut newest = history.head.clone();
        let (mut holders, mut damaged, mut set_aside) = (Vec::new(), Vec::new(), Vec::new());
        for (device, held) in &records {
            if history.devices.contains(device) {
                newest.promised_epoch = newest.promised_epoch.max(held.promised_epoch);
                let is_member = newest.topology.has(*device);
                let is_holder = held.root().is_some_and(|root| root.version == newest.version);
                holders.extend((is_member && is_holder).then_some(*device));
                damaged.extend((is_member && !held.is_intact()).then_some(*device));
            } else {
                set_aside.push(*device);
                held.best_root().into_iter().for_each(|root| newest.lineage.reject(root.point()));
            }
        }
        let writer = Lineage::draw_writer();
        Self {
            newest,
            holders,
            damaged,
            set_aside,
            is_disputed: false,
            is_abandoned: false,
            accepts_lost_journal: false,
            writer,
            history,
            unopened_keys: Vec::new(),
            records,
        }
    }

    /// For each history, the newest first: the devices that are in no other. A device from before
    /// a fork is in both histories, and so is listed under neither.
    pub fn histories(&self) -> Vec<Vec<DeviceId>> {
        let histories = History::all_in(&self.records);
        let is_own = |device: &DeviceId| {
            histories.iter().filter(|history| history.devices.contains(device)).count() == 1
                && self.records.iter().any(|(other, held)| other == device && held.best_root().is_some())
        };
        histories.iter().map(|history| history.devices.iter().copied().filter(is_own).collect()).collect()
    }

    /// Takes the owner's word that the pool is the history which this device is from. `None` unless it
    /// is from exactly one. A history that has another secret than the one given comes back locked, and
    /// opening it fails with `WrongKey`.
    pub fn keeping(&self, device: DeviceId) -> Option<Self> {
        let position = self.histories().iter().position(|own| own.contains(&device))?;
        let history = History::all_in(&self.records).get(position)?.clone();
        let mut roots = Self::of(history, self.records.clone());
        roots.unopened_keys = self.unopened_keys.clone();
        if !roots.newest.wrapped_key.as_ref().is_some_and(|wrapped| self.unopened_keys.contains(wrapped)) {
            roots.newest.cipher = self.newest.cipher.clone();
        }
        Some(roots)
    }

    /// Takes out the data key, and elects again among the records that were written with it.
    pub fn unlock(&self, secret: &Secret) -> Result<Self, MetaError> {
        let (pool, elected) =
            (self.newest.pool, self.newest.wrapped_key.as_ref().ok_or(MetaError::NotEncrypted)?);
        let mut wrappings = vec![elected];
        for wrapped in self.records.iter().filter_map(|(_, held)| held.root()?.wrapped_key.as_ref()) {
            wrappings.extend(Some(wrapped).filter(|wrapped| !wrappings.contains(wrapped)));
        }
        let opened = wrappings.into_iter().find_map(|wrapped| Some((wrapped, wrapped.open(secret, pool)?)));
        let (opened, cipher) = opened.ok_or(MetaError::WrongKey)?;
        let mut roots = self.written_with(&cipher)?;
        // An old secret opens the record of a device that missed the change, so only each history's head counts.
        let heads: Vec<_> = History::all_in(&roots.records)
            .into_iter()
            .filter_map(|history| history.head.wrapped_key)
            .collect();
        let is_unopened = |wrapped: &&WrappedKey| *wrapped != opened && wrapped.open(secret, pool).is_none();
        roots.unopened_keys = heads.iter().filter(is_unopened).cloned().collect();
        let is_current = |wrapped: &WrappedKey| !roots.unopened_keys.contains(wrapped);
        let is_accepted = if roots.is_disputed {
            heads.iter().any(is_current)
        } else {
            roots.newest.wrapped_key.as_ref().is_some_and(is_current)
        };
        if is_accepted { Ok(roots) } else { Err(MetaError::WrongKey) }
    }

    /// Counts as damaged every record that was not written with this key.
    pub fn written_with(&self, cipher: &Cipher) -> Result<Self, MetaError> {
        let mut records = self.records.clone();
        for (device, held) in &mut records {
            if held.root().is_some_and(|root| !root.is_written_with(cipher)) {
                log::warn!("device {device}: its root record was not written with this pool's key");
                *held = Held::only(Some(Err(DAMAGED)));
            } else if held.previous_root().is_some_and(|root| !root.is_written_with(cipher)) {
                held.previous = Some(Err(DAMAGED));
            }
        }
        let mut roots = Self::elect(records).ok_or(MetaError::ForgedRoot)?;
        roots.newest.cipher = cipher.clone();
        Ok(roots)
    }

    /// Whether no device that is away can hold a later version that was acknowledged.
    pub fn is_certain(&self) -> bool {
        !self.is_disputed && self.history.is_certain()
    }

    /// Takes the vote from devices that the pool is known to have gone on without.
    pub fn discount(&mut self, given_up: &[DeviceId]) {
        let (was_certain, had_voters) = (self.is_certain(), !self.history.voters.is_empty());
        self.history.voters.retain(|device| !given_up.contains(device));
        self.history.damaged.retain(|device| !given_up.contains(device));
        self.is_abandoned = was_certain && !self.is_certain() || had_voters && self.history.voters.is_empty();
    }

    /// The members that gave no record of this history: those that are away, and those set aside.
    pub fn absent(&self) -> Vec<DeviceId> {
        let members = self.newest.topology.devices.iter().map(|device| device.id);
        members.filter(|device| !self.history.devices.contains(device)).collect()
    }

    /// Takes the owner's word to go on from the newest state that can be read, though there may have been a later one.
    pub fn accept_loss(&mut self) {
        self.accepts_lost_journal = true;
        if !self.is_certain() {
            self.history.voters.append(&mut self.history.damaged);
            self.skip_epochs(0);
        }
    }

    /// Takes the operator's word that these devices will not come back.
    pub fn declare_lost(&mut self, lost: &[DeviceId]) {
        let root = &mut self.newest;
        root.topology = lost.iter().fold(root.topology.clone(), |topology, device| topology.without(*device));
        self.history.head.topology = root.topology.clone();
        // The lost devices may come back, having promised epochs that the others never saw.
        self.skip_epochs(0);
    }

    /// Goes far ahead of `seen`, and of any epoch that may have been given out unseen.
    pub fn skip_epochs(&mut self, seen: u32) {
        let promised = &mut self.newest.promised_epoch;
        *promised = seen.max(*promised).saturating_add(1 << 16).min(u32::MAX - 2);
    }

    /// The epoch that `claim` asks for.
    pub fn next_epoch(&self) -> u32 {
        self.newest.promised_epoch.saturating_add(1)
    }

    /// Makes this process the writer, in a new epoch that fences all earlier ones.
    pub fn claim(&mut self, devices: &Arc<Devices>) -> Result<(), MetaError> {
        // A record with the highest epoch of all would be taken for damage.
        let next = Some(self.next_epoch()).filter(|next| *next < u32::MAX).ok_or(MetaError::OutOfEpochs)?;
        self.newest.promised_epoch = next;
        devices.connector().set_epoch(next);
        self.holders = self.newest.publish_claim(devices)?;
        Ok(())
    }

    /// Sets aside each device from another history, now and whenever one comes. The sole writer also
    /// keeps out a device that has gone further than this root: its changes are in no state of the writer's.
    pub fn guard(&self, devices: &Arc<Devices>, is_sole_writer: bool) {
        let (mut line, writer) = (self.newest.clone(), self.writer);
        let (head, epoch) = (line.clone(), self.next_epoch());
        // The line of descent as it will be in this process's own roots.
        line.promised_epoch = epoch;
        line.advance_to(0);
        line.lineage.writer = writer;
        let belongs = move |root: &Root| {
            let is_in_line = root.lineage.writer == writer
                || line.descends_from(root)
                || line.may_have_overtaken(root)
                || !is_sole_writer && root.descends_from(&head);
            is_in_line && !head.lineage.rejects(root.point()) || !root.is_written_with(&head.cipher)
        };
        let known = self.records.iter().map(|(device, _)| (*device, !self.set_aside.contains(device)));
        devices.set_gate(known.collect(), move |connection| {
            Ok(match Held::read(&*connection.device, connection.label.pool)?.best_root() {
                Some(root) if belongs(root) => object::History::Own,
                Some(root) if is_sole_writer && root.promised_epoch > epoch => object::History::Later,
                Some(_) => object::History::Other,
                None => object::History::Own,
            })
        });
    }
}
