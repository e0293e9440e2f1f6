//! Each inode against its own rows, and each name against what it leads to.
//!
//! A directory's one name is in its parent, a nameless one is empty, and parents form no cycle. With
//! the link counts, that makes all but the orphans reachable from the root.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;

use super::{Checker, InodeRow, Rule, unless_damaged};
use crate::fs::namespace::acl::{self, Acl};
use crate::fs::namespace::schema::{self, Listed};
use crate::fs::namespace::snapshot::DIRECTORY_NAME;
use crate::fs::{FsError, Inode, InodeId, Kind};
use crate::meta::View;

/// Checks the rows of inodes, which it must be given in the order of their keys.
pub struct Tree<'a, 'b> {
    checker: &'a Checker<'b>,
    view: &'a dyn View,
    /// The name of the snapshot that `view` shows, if it shows one.
    snapshot: Option<&'a str>,
    id: Option<InodeId>,
    inode: Option<Inode>,
    sums: Sums,
}

#[derive(Default)]
struct Sums {
    target_bytes: Option<u64>,
    xattr_name_bytes: u64,
    entries: u64,
    listed: u64,
    subdirectories: u64,
    extent_bytes: u64,
    extents_end: u64,
}

impl<'a, 'b> Tree<'a, 'b> {
    pub fn live(checker: &'a Checker<'b>) -> Self {
        Self { checker, view: checker.view, snapshot: None, id: None, inode: None, sums: Sums::default() }
    }

    pub fn of_snapshot(checker: &'a Checker<'b>, view: &'a dyn View, name: &'a str) -> Self {
        Self { view, snapshot: Some(name), ..Self::live(checker) }
    }

    pub fn take(&mut self, id: InodeId, row: InodeRow) -> Result<(), FsError> {
        if self.id != Some(id) {
            self.finish()?;
            self.id = Some(id);
        }
        match row {
            InodeRow::Attributes(inode) => self.inode = Some(inode),
            InodeRow::Target(target) => self.sums.target_bytes = Some(target.len() as u64),
            InodeRow::Xattr(name, value) => {
                self.sums.xattr_name_bytes += name.len() as u64 + 1;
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
        self.check_sums(&inode, &sums);
        if inode.is_directory() {
            self.check_directory(id, &inode, &sums)?;
        }
        if self.snapshot.is_none() { self.check_listings(id, &inode) } else { Ok(()) }
    }

    fn fault(&self, rule: Rule, what: impl Display) {
        let place = self.snapshot.map(|name| format!(" of snapshot {name:?}")).unwrap_or_default();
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
        if directory == InodeId::ROOT && listed.name == DIRECTORY_NAME {
            fault(Rule::Entries, &"which is reserved");
        }
        if directory == InodeId::SNAPSHOTS {
            let top = child.in_a_snapshot().filter(|(_, top)| *top == InodeId::ROOT);
            let snapshot = top.map(|(id, _)| self.checker.get(schema::snapshots(), &id)).transpose()?;
            if snapshot.flatten().is_none_or(|snapshot| name != &snapshot.name[..]) {
                fault(Rule::Snapshots, &"but there is no such snapshot");
            }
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
            Some(_) => {}
        }
        Ok(())
    }

    fn check_sums(&self, inode: &Inode, sums: &Sums) {
        if (inode.kind == Kind::Symlink) != sums.target_bytes.is_some()
            || inode.kind != Kind::File && sums.extent_bytes > 0
            || !inode.is_directory() && sums.entries + sums.listed > 0
        {
            self.fault(Rule::Inodes, format_args!("does not have the rows of its type, {:?}", inode.kind));
        }
        sums.target_bytes.inspect(|&bytes| self.compare(Rule::Inodes, "size", inode.size, bytes));
        let name_bytes = inode.xattr_name_bytes.into();
        self.compare(Rule::Xattrs, "length of xattr names", name_bytes, sums.xattr_name_bytes);
        self.compare(Rule::Extents, "allocated bytes", inode.allocated, sums.extent_bytes);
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
        if id != InodeId::SNAPSHOTS && id.0 >= self.checker.counters.next_inode {
            self.fault(Rule::Counters, "has a number that has not been given out");
        }
        if !self.checker.policies.contains(&inode.policy) {
            self.fault(Rule::Policies, format_args!("has policy {}, which does not exist", inode.policy.0));
        }
        if inode.links == 0 && self.checker.get(schema::orphans(), &id.0)?.is_none() {
            self.fault(Rule::Orphans, "has no links, but is not listed for deletion");
        }
        if inode.is_untrimmed && self.checker.get(schema::untrimmed(), &id.0)?.is_none() {
            self.fault(Rule::Extents, "is untrimmed, but is not listed for trimming");
        }
        Ok(())
    }
}
