//! Checks each inode against its own rows, and each name against what it leads to.
//!
//! A directory's only name is in its parent, a directory without a name is empty, and parents form no cycle. With
//! the link counts, that makes all but the orphans reachable from the root.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;

use super::{Checker, InodeRow, Rule, unless_damaged};
use crate::fs::namespace::acl::{self, Acl};
use crate::fs::namespace::schema::{self, Listed, ROOT_VOLUME};
use crate::fs::namespace::snapshot::{self, DIRECTORY_NAME, Snapshot, SnapshotId};
use crate::fs::{FsError, Inode, InodeId, Kind};
use crate::meta::View;

/// Checks the rows of inodes, which it must be given in the order of their keys.
pub struct Tree<'a, 'b> {
    checker: &'a Checker<'b>,
    view: &'a dyn View,
    /// The snapshot that `view` shows, if it shows one.
    snapshot: Option<(SnapshotId, &'a Snapshot)>,
    id: Option<InodeId>,
    inode: Option<Inode>,
    sums: Sums,
}

#[derive(Default)]
struct Sums {
    target_bytes: Option<u64>,
    xattr_name_bytes: u64,
    xattr_value_bytes: u64,
    entries: u64,
    listed: u64,
    subdirectories: u64,
    extent_bytes: u64,
    extents_end: u64,
    reserved_bytes: u64,
    reservations_end: u64,
}

impl<'a, 'b> Tree<'a, 'b> {
    pub fn live(checker: &'a Checker<'b>) -> Self {
        Self { checker, view: checker.view, snapshot: None, id: None, inode: None, sums: Sums::default() }
    }

    pub fn of_snapshot(
        checker: &'a Checker<'b>,
        view: &'a dyn View,
        snapshot: (SnapshotId, &'a Snapshot),
    ) -> Self {
        Self { view, snapshot: Some(snapshot), ..Self::live(checker) }
    }

    pub fn take(&mut self, id: InodeId, row: InodeRow) -> Result<(), FsError> {
        if self.id != Some(id) {
            self.finish()?;
            self.id = Some(id);
        }
        match row {
            InodeRow::Attributes(inode) => self.inode = Some(inode),
            _ if self.inode.as_ref().is_some_and(|inode| self.is_being_rewritten(id, inode)) => {}
            InodeRow::FurtherName(directory, position) => self.check_place(id, directory, position)?,
            InodeRow::Target(target) => self.sums.target_bytes = Some(target.len() as u64),
            InodeRow::Xattr(name, value) => {
                self.sums.xattr_name_bytes += name.len() as u64 + 1;
                self.sums.xattr_value_bytes += value.len() as u64;
                if [acl::ACCESS, acl::DEFAULT].contains(&name) && Acl::parse(&value).is_err() {
                    self.fault(Rule::Xattrs, "has a malformed ACL");
                }
            }
            InodeRow::Entry => self.sums.entries += 1,
            InodeRow::Listed(position, listed) => {
                self.sums.listed += 1;
                self.sums.subdirectories += u64::from(listed.kind == Kind::Directory);
                self.check_name(id, position, &listed)?;
            }
            InodeRow::Extent(start, extent) => {
                if start < self.sums.extents_end {
                    self.fault(Rule::Extents, format_args!("has extents that overlap at {start}"));
                }
                self.sums.extent_bytes = self.sums.extent_bytes.saturating_add(extent.length);
                self.sums.extents_end = self.sums.extents_end.max(start + extent.length);
            }
            InodeRow::Reservation(start, row) => {
                let range = start..start + row.length;
                let data = schema::extents(id).overlapping(self.view, &range, 1).map(|mut rows| rows.pop());
                if start < self.sums.reservations_end || unless_damaged(data)?.is_some() {
                    self.fault(
                        Rule::Extents,
                        format_args!("has a reservation at {start} that is not of a hole"),
                    );
                }
                self.sums.reserved_bytes = self.sums.reserved_bytes.saturating_add(row.length);
                self.sums.reservations_end = self.sums.reservations_end.max(range.end);
            }
        }
        Ok(())
    }

    /// Ends the inode whose rows came last.
    pub fn finish(&mut self) -> Result<(), FsError> {
        let (Some(id), inode, sums) = (self.id, self.inode.take(), std::mem::take(&mut self.sums)) else {
            return Ok(());
        };
        let Some(inode) = inode else {
            self.fault(Rule::Inodes, "has rows, but no attributes");
            return Ok(());
        };
        if self.is_being_rewritten(id, &inode) {
            return Ok(());
        }
        self.check_sums(&inode, &sums);
        // A snapshot need not cover the directory that a volume's top is in.
        if inode.position != 0 && (self.snapshot.is_none() || inode.volume != id.0) {
            self.check_place(id, inode.parent, inode.position)?;
        }
        if inode.is_directory() {
            self.check_directory(id, &inode, &sums)?;
        }
        if self.snapshot.is_none() { self.check_listings(id, &inode) } else { Ok(()) }
    }

    fn is_being_rewritten(&self, id: InodeId, inode: &Inode) -> bool {
        self.snapshot.is_none() && !id.is_read_only() && self.checker.frozen.contains_key(&inode.volume)
    }

    fn check_place(&self, id: InodeId, directory: InodeId, position: u64) -> Result<(), FsError> {
        let listed = unless_damaged(schema::listing(directory).get(self.view, &position))?;
        if listed.is_none_or(|listed| listed.inode != id) {
            self.fault(
                Rule::Entries,
                format_args!("is said to have a name in inode {}, but has none there", directory.0),
            );
        }
        Ok(())
    }

    /// Whether an inode may have a name in a directory of this volume.
    fn belongs_in(&self, volume: u64, id: InodeId, inode: &Inode) -> bool {
        let is_placed = || {
            self.snapshot.is_some() || self.checker.volumes.get(&id.0).is_some_and(|own| own.within == volume)
        };
        self.checker.is_dividing || inode.volume == volume || inode.volume == id.0 && is_placed()
    }

    fn fault(&self, rule: Rule, what: impl Display) {
        let place = self.snapshot.map(|(_, one)| format!(" of snapshot {:?}", one.name)).unwrap_or_default();
        self.checker.fault(rule, format_args!("inode {}{place} {what}", self.id.map_or(0, |id| id.0)));
    }

    fn compare(&self, rule: Rule, what: &str, recorded: u64, found: u64) {
        if recorded != found {
            self.fault(rule, format_args!("has {recorded} as its {what}, but its rows give {found}"));
        }
    }

    fn load(&self, id: InodeId) -> Result<Option<Inode>, FsError> {
        unless_damaged(schema::inode(id).get(self.view, &()))
    }

    fn check_name(&self, directory: InodeId, position: u64, listed: &Listed) -> Result<(), FsError> {
        let (name, child) = (OsStr::from_bytes(&listed.name), listed.inode);
        let fault = |rule, what: &dyn Display| self.fault(rule, format_args!("lists {name:?}, {what}"));
        let entry = unless_damaged(schema::entries(directory).get(self.view, &listed.name))?;
        if entry.is_none_or(|entry| (entry.inode, entry.position) != (child, position)) {
            fault(Rule::Entries, &"but a lookup does not find the same");
        }
        if self.inode.as_ref().is_some_and(|inode| !(1..=inode.last_position).contains(&position)) {
            fault(Rule::Entries, &"at a position that it has not given out");
        }
        let volume = self.inode.as_ref().map(|inode| inode.volume);
        if volume == Some(directory.0) && listed.name == DIRECTORY_NAME {
            fault(Rule::Entries, &"which is reserved");
        }
        if let Some(volume) = directory.lists_snapshots_of() {
            let top = child.in_a_snapshot().filter(|(_, top)| top.0 == volume);
            let snapshot =
                top.map(|(slot, _)| unless_damaged(snapshot::in_slot(self.view, slot))).transpose()?;
            if snapshot
                .flatten()
                .is_none_or(|(_, snapshot)| name != &snapshot.name[..] || snapshot.volume != volume)
            {
                fault(Rule::Snapshots, &"but there is no such snapshot");
            }
            return Ok(());
        }
        if let (Some((id, snapshot)), Some(inner)) = (self.snapshot, self.checker.volumes.get(&child.0))
            && inner.stub_in(child.0, id, snapshot).is_some()
        {
            return Ok(());
        }
        match self.load(child)?.filter(|_| child != InodeId::ROOT && !child.is_read_only()) {
            None => fault(Rule::Entries, &format_args!("but inode {} is missing", child.0)),
            Some(inode) if inode.kind != listed.kind => {
                fault(Rule::Entries, &format_args!("but inode {} is of another type", child.0))
            }
            Some(inode) if inode.is_directory() && inode.parent != directory => {
                fault(Rule::Links, &format_args!("whose parent is inode {}", inode.parent.0))
            }
            Some(inode) if inode.links == 0 => fault(Rule::Links, &"which has no links"),
            Some(inode) if volume.is_some_and(|volume| !self.belongs_in(volume, child, &inode)) => {
                fault(Rule::Volumes, &format_args!("which is in volume {}", inode.volume))
            }
            Some(_) => {}
        }
        Ok(())
    }

    fn check_sums(&self, inode: &Inode, sums: &Sums) {
        if (inode.kind == Kind::Symlink) != sums.target_bytes.is_some()
            || inode.kind != Kind::File && sums.extent_bytes.max(sums.reserved_bytes) > 0
            || !inode.is_directory() && sums.entries + sums.listed > 0
        {
            self.fault(Rule::Inodes, format_args!("does not have the rows of its type, {:?}", inode.kind));
        }
        sums.target_bytes.inspect(|&bytes| self.compare(Rule::Inodes, "size", inode.size, bytes));
        let name_bytes = inode.xattr_name_bytes.into();
        self.compare(Rule::Xattrs, "length of xattr names", name_bytes, sums.xattr_name_bytes);
        // Values that are older than the pool's volumes are not counted.
        let value_bytes = sums.xattr_value_bytes.min(inode.xattr_value_bytes);
        self.compare(Rule::Xattrs, "length of xattr values", inode.xattr_value_bytes, value_bytes);
        self.compare(Rule::Extents, "allocated bytes", inode.allocated, sums.extent_bytes);
        self.compare(Rule::Extents, "reserved bytes", inode.reserved, sums.reserved_bytes);
        if sums.extents_end > inode.size && !inode.is_untrimmed {
            self.fault(Rule::Extents, format_args!("has extents beyond its size, {}", inode.size));
        }
    }

    fn check_directory(&self, id: InodeId, inode: &Inode, sums: &Sums) -> Result<(), FsError> {
        // Each listed entry has been found by its name, so only a surplus of names is left to report.
        if sums.entries > sums.listed {
            self.fault(Rule::Entries, format_args!("has {} names, but lists {}", sums.entries, sums.listed));
        }
        self.compare(Rule::Entries, "number of entries", inode.size, sums.listed);
        if inode.links == 0 {
            if sums.listed > 0 {
                self.fault(Rule::Reachability, "has been removed, but is not empty");
            }
            return Ok(());
        }
        self.compare(Rule::Links, "link count", inode.links.into(), 2 + sums.subdirectories);
        // A cycle is found from its lowest number, so most directories need no look upward.
        let (mut ancestor, mut on_the_way) = (inode.parent, BTreeSet::new());
        while ancestor > id && on_the_way.insert(ancestor) {
            ancestor = self.load(ancestor)?.map_or(InodeId::ROOT, |above| above.parent);
        }
        if ancestor == id && id != InodeId::ROOT {
            self.fault(Rule::Reachability, "is its own ancestor, so no path leads to it");
        }
        Ok(())
    }

    /// Checks an inode against the counters, policies and lists, of which snapshots keep no versions.
    fn check_listings(&self, id: InodeId, inode: &Inode) -> Result<(), FsError> {
        if id.lists_snapshots_of().is_none() && id.0 >= self.checker.counters.next_inode {
            self.fault(Rule::Counters, "has a number that has not been given out");
        }
        if inode.volume != ROOT_VOLUME && !self.checker.volumes.contains_key(&inode.volume) {
            self.fault(Rule::Volumes, format_args!("is in volume {}, which does not exist", inode.volume));
        }
        // A snapshot may bring back an inode whose policy has been removed since.
        if inode.policy >= self.checker.next_policy {
            self.fault(Rule::Policies, format_args!("has policy {}, which does not exist", inode.policy.0));
        }
        if inode.links == 0 && self.checker.get(schema::orphans(), &id.0)?.is_none() {
            self.fault(Rule::Orphans, "has no links, but is not listed for deletion");
        }
        if inode.flags.protects() && self.checker.get(schema::protected(), &id.0)?.is_none() {
            self.fault(Rule::Inodes, "is immutable or append-only, but is not listed as such");
        }
        if inode.is_untrimmed && self.checker.get(schema::untrimmed(), &id.0)?.is_none() {
            self.fault(Rule::Extents, "is untrimmed, but is not listed for trimming");
        }
        Ok(())
    }
}
