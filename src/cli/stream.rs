//! `send` and `receive`: a snapshot as a stream on standard output, and from standard input.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::PathBuf;

use clap::Args;

use super::place::Place;
use super::{CliError, report};
use crate::admin::{Outcome, VolumeCommand};
use crate::fs::{Copies, Sending};

/// The most that a user may give a pipe. With the usual 64 KiB, the two ends mostly wait for each other.
const PIPE_BYTES: usize = 1 << 20;

#[derive(Args)]
pub struct Send {
    /// A volume, or for the whole pool a mount point or a pool file
    volume: PathBuf,
    name: String,
    /// Send only the difference from this older snapshot, which the receiver has
    #[arg(long, value_name = "OLD")]
    since: Option<String>,
    /// Leave out what the receiver has of this stream, as `ecfs receive --state` gives it
    #[arg(long, value_name = "RECORDS:SHAPE", value_parser = parse_position)]
    resume: Option<(u64, u64)>,
}

#[derive(Args)]
pub struct Receive {
    /// A volume, or a new or empty directory that becomes one
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Give the snapshot this name, in the place of its own
    #[arg(long = "as", value_name = "NAME", conflicts_with_all = ["abort", "state"])]
    name: Option<String>,
    /// Give up a stream that has been received in part
    #[arg(long)]
    abort: bool,
    /// Print as JSON which snapshots DIR has, and how much of an unfinished stream
    #[arg(long, conflicts_with = "abort")]
    state: bool,
    /// Receive nothing, and fail unless DIR is still as this snapshot left it
    #[arg(long, value_name = "NAME", conflicts_with_all = ["abort", "state", "name"])]
    unchanged_since: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_position(text: &str) -> Result<(u64, u64), &'static str> {
    let parsed =
        text.split_once(':').and_then(|(records, shape)| records.parse().ok().zip(shape.parse().ok()));
    parsed.ok_or("it is two numbers with a colon between them")
}

/// One end of a stream, without the buffering by lines that the standard streams have.
pub fn end_of_stream(end: impl AsFd) -> Result<File, CliError> {
    let end = File::from(end.as_fd().try_clone_to_owned().map_err(CliError::system("use the stream"))?);
    if end.is_terminal() {
        return Err(CliError::usage("a stream goes through a pipe or a file, and not through a terminal"));
    }
    // This fails for anything but a pipe, which is then as fast as it can be.
    let _ = rustix::pipe::fcntl_setpipe_size(&end, PIPE_BYTES);
    Ok(end)
}

pub fn send(Send { volume, name, since, resume }: Send) -> Result<(), CliError> {
    let output = end_of_stream(io::stdout())?;
    match Place::find(&volume)?.send(Sending { name, base: since, start: resume }, output)? {
        Outcome::CannotResume => Err(CliError::Refused("--resume names no place in this stream".into())),
        _ => Ok(()),
    }
}

pub fn copies_in(place: &Place) -> Result<Copies, CliError> {
    if let Outcome::Copies(copies) = place.ask(VolumeCommand::Copies)? {
        Ok(copies)
    } else {
        Err(CliError::UnexpectedReply)
    }
}

pub fn receive(
    Receive { directory, name, abort, state, unchanged_since, json }: Receive,
) -> Result<(), CliError> {
    if state {
        let copies = Place::find_unless_new(&directory)?.as_ref().map(copies_in).transpose()?;
        return report::print(&report::json(&copies.unwrap_or_default()));
    }
    if let Some(name) = unchanged_since {
        return Place::find(&directory)?.ask(VolumeCommand::CheckCopy(name)).map(drop);
    }
    let outcome = if abort {
        Place::find(&directory)?.ask(VolumeCommand::AbortReceive)?
    } else {
        let input = end_of_stream(io::stdin())?;
        Place::in_new(&directory, |place| {
            place.write_back();
            place.receive(name, input)
        })?
    };
    report::print(&match outcome {
        Outcome::Received(received) if json => report::json(&received),
        Outcome::Received(received) if received.is_new => format!("Received snapshot {:?}.\n", received.name),
        Outcome::Received(received) => format!("The volume has snapshot {:?} already.\n", received.name),
        Outcome::Aborted(name) if json => report::json(&serde_json::json!({ "aborted": name })),
        Outcome::Aborted(Some(name)) => format!("Gave up receiving snapshot {name:?}.\n"),
        Outcome::Aborted(None) => "No stream was being received.\n".into(),
        _ => return Err(CliError::UnexpectedReply),
    })
}
