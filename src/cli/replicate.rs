//! `replicate`: brings a copy of a volume up to date, snapshot by snapshot.
//!
//! The copy is reached only through `ecfs` commands, here or over ssh. The newest snapshot that both sides have
//! is held on both, as the next run needs it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use clap::Args;
use serde::Serialize;
use twox_hash::XxHash3_64;

use super::place::Place;
use super::stream::{copies_in, end_of_stream};
use super::{CliError, report};
use crate::admin::{Outcome, SnapshotChange, VolumeCommand};
use crate::config;
use crate::fs::{Copies, MAX_NAME_BYTES, Sending, SnapshotCopy};

const MAX_TAG_CHARACTERS: usize = 50;

#[derive(Args)]
pub struct Replicate {
    /// A volume, or for the whole pool a mount point or a pool file
    volume: PathBuf,
    /// The copy: a directory in a mounted pool, here or on another host
    #[arg(value_name = "[HOST:]DIR")]
    destination: OsString,
    /// Delete the copy's snapshots that VOLUME no longer has, unless they are held
    #[arg(long)]
    prune: bool,
    /// How to reach HOST, such as "ssh -p 2222 -i KEY"
    #[arg(long, value_name = "COMMAND", default_value = "ssh")]
    ssh: String,
    /// How to run ecfs on HOST, such as "sudo ecfs"
    #[arg(long, value_name = "COMMAND", default_value = "ecfs")]
    remote_ecfs: String,
    /// Show what would be sent and deleted, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Replicated {
    sent: Vec<String>,
    pruned: Vec<String>,
}

struct Destination {
    /// The words that reach the host, and those that run ecfs there.
    remote: Option<(Vec<OsString>, String)>,
    directory: PathBuf,
    /// Names this copy in holds.
    tag: String,
}

/// As for scp, a colon before the first slash ends a host's name, and brackets keep those of an IPv6 address.
fn split_host(text: &[u8]) -> (Option<Vec<u8>>, &[u8]) {
    let mut is_bracketed = false;
    for (at, byte) in text.iter().enumerate() {
        match byte {
            b'[' | b']' => is_bracketed = *byte == b'[',
            b':' if !is_bracketed && at > 0 => {
                return (
                    Some(text[..at].iter().filter(|byte| !b"[]".contains(byte)).copied().collect()),
                    &text[at + 1..],
                );
            }
            b'/' => break,
            _ => {}
        }
    }
    (None, text)
}

impl Destination {
    fn new(arguments: &Replicate) -> Result<Self, CliError> {
        let (host, directory) = split_host(arguments.destination.as_bytes());
        let mut directory = PathBuf::from(OsStr::from_bytes(directory));
        if directory.as_os_str().is_empty() || host.as_ref().is_some_and(|host| host.starts_with(b"-")) {
            return Err(CliError::usage(format_args!("{:?} is not [HOST:]DIR", arguments.destination)));
        }
        let ssh = shlex::split(&arguments.ssh).filter(|words| !words.is_empty());
        let ssh =
            ssh.ok_or_else(|| CliError::usage("--ssh is not a command"))?.into_iter().map(OsString::from);
        if host.is_none() {
            directory = config::resolve(&directory)?;
        }
        let prefix =
            host.as_ref().map(|host| format!("{}:", String::from_utf8_lossy(host))).unwrap_or_default();
        let name = format!("{prefix}{}", PathBuf::from_iter(directory.components()).display());
        let tag = match name.chars().count() {
            ..=MAX_TAG_CHARACTERS => format!("replicate:{name}"),
            _ => format!("replicate:{:016x}", XxHash3_64::oneshot(name.as_bytes())),
        };
        let remote =
            host.map(|host| (ssh.chain([OsString::from_vec(host)]).collect(), arguments.remote_ecfs.clone()));
        Ok(Self { remote, directory, tag })
    }

    /// `ecfs WORDS -- DIR NAME`. Its complaints go to this command's standard error.
    fn command(&self, words: &[&str], name: Option<&str>) -> Result<Command, CliError> {
        let words = words
            .iter()
            .chain(&["--"])
            .map(OsStr::new)
            .chain([self.directory.as_os_str()])
            .chain(name.map(OsStr::new));
        let mut command;
        if let Some((ssh, ecfs)) = &self.remote {
            // The other host gives this line to a shell.
            let line = shlex::bytes::try_join(words.map(OsStr::as_bytes)).map_err(CliError::usage)?;
            command = Command::new(&ssh[0]);
            command.args(&ssh[1..]).arg(OsString::from_vec([ecfs.as_bytes(), b" ", &line].concat()));
        } else {
            command =
                Command::new(std::env::current_exe().map_err(CliError::system("find the ecfs program"))?);
            command.args(words);
        }
        command.stdin(Stdio::null()).stderr(Stdio::inherit());
        Ok(command)
    }

    fn failure(&self, action: &str) -> CliError {
        CliError::Refused(format!("could not {action} at the copy, {:?}", self.directory))
    }

    fn run(&self, action: &str, words: &[&str], name: Option<&str>) -> Result<Vec<u8>, CliError> {
        let output =
            self.command(words, name)?.output().map_err(CliError::system("run a command for the copy"))?;
        if output.status.success() { Ok(output.stdout) } else { Err(self.failure(action)) }
    }

    fn copies(&self) -> Result<Copies, CliError> {
        let printed = self.run("list the snapshots", &["receive", "--state"], None)?;
        serde_json::from_slice(&printed).map_err(|_| self.failure("understand the list of snapshots"))
    }

    /// Returns false if the stream cannot start where it was asked to.
    fn take(&self, source: &Place, sending: Sending, name: &str) -> Result<bool, CliError> {
        let (mut command, action) = (
            self.command(&["receive", &format!("--as={name}")], None)?,
            format!("receive snapshot {:?}", sending.name),
        );
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn();
        let mut receiver = spawned.map_err(CliError::system("run a command for the copy"))?;
        let input = receiver.stdin.take().map(end_of_stream).ok_or(CliError::UnexpectedReply)?;
        let sent = input.and_then(|input| source.send(sending, input));
        let is_received = receiver.wait().map_err(CliError::system("wait for the receiver"))?.success();
        match sent {
            Ok(Outcome::CannotResume) => Ok(false),
            Ok(_) if is_received => Ok(true),
            // A receiver that has refused the stream has said why, and the sender only sees it go.
            Err(error) if !error.is_broken_pipe() => Err(error),
            _ => Err(self.failure(&action)),
        }
    }
}

fn has(copies: &Copies, snapshot: &SnapshotCopy) -> bool {
    copies.snapshots.iter().any(|other| other.identity == snapshot.identity)
}

/// The name that a snapshot has or gets in the copy: its own, unless the copy has another of that name.
fn name_in(copies: &Copies, snapshot: &SnapshotCopy) -> String {
    match copies.snapshots.iter().find(|other| other.identity == snapshot.identity) {
        Some(copy) => copy.name.clone(),
        None if copies.snapshots.iter().all(|other| other.name != snapshot.name) => snapshot.name.clone(),
        None => {
            let stem = &snapshot.name[..snapshot.name.floor_char_boundary(MAX_NAME_BYTES - 9)];
            format!("{stem}-{:.8}", snapshot.identity)
        }
    }
}

fn change(source: &Place, change: SnapshotChange) -> Result<(), CliError> {
    source.ask(VolumeCommand::ChangeSnapshots(change)).map(drop)
}

pub fn run(arguments: Replicate) -> Result<(), CliError> {
    let (source, destination) = (Place::find(&arguments.volume)?, Destination::new(&arguments)?);
    source.ask(VolumeCommand::Find)?;
    let (ours, theirs) = (copies_in(&source)?, destination.copies()?);
    let Some(newest) = ours.snapshots.last() else {
        return Err(CliError::Refused(format!(
            "{:?} has no snapshot to send\n  Take one with `ecfs snapshot create`, or set a schedule.",
            arguments.volume
        )));
    };
    if destination.remote.is_none() && destination.directory == source.path {
        return Err(CliError::Refused("a volume cannot be its own copy".into()));
    }
    let common = ours.snapshots.iter().rposition(|snapshot| has(&theirs, snapshot));
    let new = &ours.snapshots[common.map_or(0, |common| common + 1)..];
    let is_common =
        |copy: &SnapshotCopy| common.is_some_and(|common| ours.snapshots[common].identity == copy.identity);
    // What the copy got after the common snapshot is ahead of the source, and not outdated.
    let (older, ahead) = theirs.snapshots.split_at(theirs.snapshots.iter().position(is_common).unwrap_or(0));
    let newer = ahead.iter().rfind(|copy| copy.received && !has(&ours, copy)).map(|copy| &copy.name);
    if let (None, Some(newer)) = (common, newer) {
        return Err(CliError::Refused(format!(
            "the copy has snapshot {newer:?}, and none in common with the volume\n  Replicate to a new directory."
        )));
    }
    if new.is_empty() {
        let unchanged = format!("--unchanged-since={}", name_in(&theirs, newest));
        destination.run("find the newest snapshot's files", &["receive", &unchanged], None).map_err(|error| match newer {
            Some(newer) => CliError::Refused(format!(
                "the copy is ahead of the volume, with snapshot {newer:?}\n  To get that, replicate the other way."
            )),
            None => error,
        })?;
    }
    let mut done = Replicated::default();
    let is_outdated = |copy: &&SnapshotCopy| {
        copy.received && !has(&ours, copy) && copy.holds.iter().all(|tag| *tag == destination.tag)
    };
    let outdated = older.iter().filter(|_| arguments.prune).filter(is_outdated);
    done.pruned.extend(outdated.map(|copy| copy.name.clone()));
    done.sent.extend(new.iter().map(|snapshot| snapshot.name.clone()));
    if !arguments.dry_run {
        send_all(&source, &destination, (&ours, &theirs), common)?;
        move_hold(&destination, &theirs, newest)?;
        for name in &done.pruned {
            destination.run("delete a snapshot", &["snapshot", "delete"], Some(name))?;
        }
    }
    report::print(&if arguments.json { report::json(&done) } else { describe(&done, arguments.dry_run) })
}

/// Sends the snapshots after the common one. Each is held first, so that no schedule deletes it meanwhile.
fn send_all(
    source: &Place,
    destination: &Destination,
    (ours, theirs): (&Copies, &Copies),
    common: Option<usize>,
) -> Result<(), CliError> {
    let (tag, first) = (&destination.tag, common.map_or(0, |common| common + 1));
    let mut held =
        Vec::from_iter(ours.snapshots.iter().filter(|one| one.holds.contains(tag)).map(|one| &one.name));
    for (index, snapshot) in ours.snapshots.iter().enumerate().skip(common.unwrap_or(0)) {
        let (name, base) = (&snapshot.name, index.checked_sub(1).map(|base| &ours.snapshots[base]));
        if !held.contains(&name) {
            change(source, SnapshotChange::Hold { name: name.clone(), tag: tag.clone() })?;
        }
        if index >= first {
            let partial = theirs.partial.as_ref().filter(|partial| {
                partial.identity == snapshot.identity
                    && partial.base.as_ref() == base.map(|base| &base.identity)
            });
            let whole = Sending { name: name.clone(), base: base.map(|base| base.name.clone()), start: None };
            let (start, its_name) = (
                partial.and_then(|partial| Some((partial.records, partial.shape.parse().ok()?))),
                name_in(theirs, snapshot),
            );
            let mut sent = destination.take(source, Sending { start, ..whole.clone() }, &its_name);
            if let Ok(false) = sent {
                destination.run("give up a stream", &["receive", "--abort"], None)?;
                sent = destination.take(source, whole, &its_name);
            }
            // The hold is of use only if the copy has some of the snapshot, or cannot say.
            if sent.is_err()
                && destination.copies().is_ok_and(|now| now.partial.is_none() && !has(&now, snapshot))
            {
                change(source, SnapshotChange::Release { name: name.clone(), tag: tag.clone() })?;
            }
            sent?;
        }
        // A later snapshot may be held from a run that was interrupted, and is still to be sent.
        let is_later = |other: &&String| ours.snapshots[index..].iter().any(|later| later.name == **other);
        for old in held.extract_if(.., |other| !is_later(&&**other)).collect::<Vec<_>>() {
            change(source, SnapshotChange::Release { name: old.clone(), tag: tag.clone() })?;
        }
        held.extend((!held.contains(&name)).then_some(name));
    }
    Ok(())
}

fn move_hold(destination: &Destination, before: &Copies, newest: &SnapshotCopy) -> Result<(), CliError> {
    let tag = format!("--tag={}", destination.tag);
    let (kept, old): (Vec<_>, Vec<_>) = before
        .snapshots
        .iter()
        .filter(|copy| copy.holds.contains(&destination.tag))
        .partition(|copy| copy.identity == newest.identity);
    if kept.is_empty() {
        destination.run("hold a snapshot", &["snapshot", "hold", &tag], Some(&name_in(before, newest)))?;
    }
    old.iter().try_for_each(|copy| {
        destination.run("release a snapshot", &["snapshot", "release", &tag], Some(&copy.name)).map(drop)
    })
}

fn describe(done: &Replicated, is_dry_run: bool) -> String {
    let (sent, deleted, end) = match is_dry_run {
        true => ("Would send", "Would delete", "Nothing was changed.\n"),
        false => ("Sent", "Deleted", "The copy is up to date.\n"),
    };
    let sent = done.sent.iter().map(|name| format!("{sent} snapshot {name:?}.\n"));
    sent.chain(done.pruned.iter().map(|name| format!("{deleted} the copy's snapshot {name:?}.\n")))
        .collect::<String>()
        + end
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_ends_at_a_colon_that_comes_before_any_slash() {
        let split = |text: &'static str| {
            let (host, directory) = split_host(text.as_bytes());
            (
                host.map(|host| String::from_utf8(host).unwrap()),
                std::path::Path::new(OsStr::from_bytes(directory)),
            )
        };
        assert_eq!(split("backup@far:/mnt/a:b"), (Some("backup@far".into()), "/mnt/a:b".as_ref()));
        assert_eq!(split("root@[::1]:copy"), (Some("root@::1".into()), "copy".as_ref()));
        assert_eq!(split("./a:b"), (None, "./a:b".as_ref()));
    }
}
