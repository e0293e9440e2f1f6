//! The command line's grammar and help.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::bench::BenchCommand;
use super::check::Check;
use super::key::{KeyCommand, NewKey};
use super::manual::Manual;
use super::meta::MetaCommand;
use super::node::NodeCommand;
use super::plan::Plan;
use super::policy::PolicyCommand;
use super::recover::Recover;
use super::snapshot::SnapshotCommand;
use super::upgrade::Upgrade;
use crate::archive::SegmentSize;
use crate::codec::{CodeType, Scheme};
use crate::object::Compression;
use crate::size::parse_size;

const EXIT_CODES: &str = "Exit codes: 0 done, 1 failed, 2 usage. \
                          `status`, `scrub`, `audit` and `repair` give 3 when the pool is degraded, and 4 when some data cannot be read.";

/// A filesystem that erasure-codes files across directories, storage nodes and buckets
#[derive(Parser)]
#[command(name = "ecfs", version, after_help = EXIT_CODES)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Make a new pool on empty or missing directories, or on nodes or buckets
    Create(Create),
    /// Write a lost pool file again from the devices
    Import {
        /// The pool file to write
        pool: PathBuf,
        /// The pool's devices, in any order
        #[arg(required = true, value_name = "DEVICE")]
        devices: Vec<PathBuf>,
        /// The key file of an encrypted pool
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// The cluster's secret, for devices on nodes
        #[arg(long, value_name = "FILE")]
        secret_file: Option<PathBuf>,
        /// The database that has the pool's metadata
        #[arg(long, value_name = "URL")]
        meta: Option<String>,
    },
    /// Mount a pool, and return once the mount answers
    Mount {
        /// The pool file
        pool: PathBuf,
        /// The mount point
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Mount options, separated by commas: ro, allow_other, cache_size=1G, listen=7301, snapshot=NAME, subdir=PATH, and those of fstab
        #[arg(short = 'o', value_name = "OPTIONS")]
        options: Vec<String>,
        /// Stay in the foreground, and log to standard error
        #[arg(long)]
        foreground: bool,
        /// Be the daemon of a `mount` that is waiting for it
        #[arg(long, hide = true)]
        detached: bool,
    },
    /// Unmount, and return once everything is durable and the daemon has gone
    #[command(alias = "umount")]
    Unmount {
        /// The mount point
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        #[command(flatten)]
        manner: super::unmount::Manner,
    },
    /// Move the contents of directories into a pool, even one whose devices are on the same disks
    Adopt(super::adopt::Adopt),
    /// Copy files out of a pool, without FUSE
    Extract {
        /// The pool file
        pool: PathBuf,
        /// Where the copies go, under their paths in the pool; nothing there is replaced
        #[arg(value_name = "DEST")]
        destination: PathBuf,
        /// Paths from the pool's root [default: everything]
        #[arg(value_name = "PATH")]
        paths: Vec<OsString>,
        /// From a damaged pool: whole files first, then what is left of the others, and a list of what is lost
        #[arg(long)]
        salvage: bool,
        /// Print the outcome as JSON
        #[arg(long)]
        json: bool,
    },
    /// Show a pool's health, space and devices
    Status {
        /// A pool file, a pool's name, or any path in a mounted pool [default: every mounted pool]
        target: Option<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show a file's objects, archives and devices
    Locate {
        /// A file on a mounted pool, or with --pool a path from the pool's root
        path: PathBuf,
        /// The pool file, for a pool that need not be mounted
        #[arg(long)]
        pool: Option<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Verify every block, repair what is found, and wait
    Scrub {
        /// A pool file or a mount point
        target: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Check random stripes for a device that gives wrong bytes with valid checksums
    Audit {
        /// A pool file or a mount point
        target: PathBuf,
        /// How many
        #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
        stripes: u64,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Rebuild and move all archives that need it, and wait
    Repair {
        /// A pool file or a mount point
        target: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Verify that the metadata agrees with itself, and change nothing
    Check(Check),
    /// Show why a pool does not open for writing and what each way out costs, or take one
    Recover(Recover),
    /// Turn on the features of this release, after which earlier ones refuse the pool
    Upgrade(Upgrade),
    /// Add, replace or remove a device
    #[command(subcommand)]
    Device(DeviceCommand),
    /// Choose how each directory is encoded
    #[command(subcommand)]
    Policy(PolicyCommand),
    /// Put SSDs in front of hard disks
    #[command(subcommand)]
    Tier(super::tier::TierCommand),
    /// Make, limit, list or delete volumes: trees with their own quotas and snapshots
    #[command(subcommand)]
    Volume(super::volume::VolumeCommand),
    /// Take, list, schedule, compare, roll back to, clone or delete snapshots
    #[command(subcommand)]
    Snapshot(SnapshotCommand),
    /// Write a snapshot, or its difference from an older one, to standard output
    Send(super::stream::Send),
    /// Make a volume a copy of the snapshot on standard input
    Receive(super::stream::Receive),
    /// Send a copy of a volume all the snapshots that it lacks, here or over ssh
    Replicate(super::replicate::Replicate),
    /// List, pause, resume or cancel long work such as a scrub or a drain
    #[command(subcommand)]
    Job(super::job::JobCommand),
    /// Make a key file, or change a pool's key
    #[command(subcommand)]
    Key(KeyCommand),
    /// Serve this host's directories to pools on other hosts
    #[command(subcommand)]
    Node(NodeCommand),
    /// Move the metadata between the embedded engine and PostgreSQL
    #[command(subcommand)]
    Meta(MetaCommand),
    /// Compare schemes for some disks, by usable space and yearly chance of loss
    Plan(Plan),
    /// Measure this machine
    #[command(subcommand)]
    Bench(BenchCommand),
    /// Free and compact all that safely can be, and wait
    Gc {
        /// A pool file or a mount point
        target: PathBuf,
    },
    #[command(flatten)]
    Manual(Manual),
}

#[derive(Subcommand)]
pub enum DeviceCommand {
    /// Add devices, and return once that is recorded
    Add {
        /// A pool file or a mount point
        target: PathBuf,
        /// Each an empty or missing directory, ecfs://HOST:PORT/NAME or s3://BUCKET/PREFIX; the flags hold for all
        #[arg(required = true, value_name = "DEVICE")]
        devices: Vec<PathBuf>,
        #[command(flatten)]
        joining: Joining,
        /// A policy that is limited to some devices, and is to use these too; may be repeated
        #[arg(long = "policy", value_name = "NAME")]
        policies: Vec<String>,
        /// Show how much would move and the usable space after, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Put a new device in the place of a dead or working one, and return once that is recorded
    Replace {
        /// A pool file or a mount point
        target: PathBuf,
        /// An id or a location
        old: PathBuf,
        /// An empty device, which may be where the old one was
        new: PathBuf,
        #[command(flatten)]
        joining: Joining,
        /// For a pool without a majority: other devices that are gone for good
        #[arg(long, value_delimiter = ',', value_name = "DEVICE")]
        lost: Vec<PathBuf>,
        /// List the bytes that cannot be read without the devices that are away, and give them up
        #[arg(long)]
        accept_loss: bool,
        /// Show how much would move and the usable space after, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Close everything on a device so that its disk can be unmounted, and keep it out of the pool
    Offline {
        /// A pool file or a mount point
        target: PathBuf,
        /// An id or a location
        device: PathBuf,
    },
    /// Let a device that was taken offline rejoin
    Online {
        /// A pool file or a mount point
        target: PathBuf,
        /// An id or a location
        device: PathBuf,
    },
    /// Move everything off a device, and wait until it is safe to pull
    Remove {
        /// A pool file or a mount point
        target: PathBuf,
        /// An id or a location
        device: PathBuf,
        /// Show how much would move and the usable space after, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(Args, Clone)]
pub struct Joining {
    /// Its share of the data [default: by its capacity]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    pub weight: Option<u64>,
    /// The host that it fails with [default: that of its location]
    #[arg(long)]
    pub host: Option<String>,
    /// The zone that it fails with
    #[arg(long)]
    pub zone: Option<String>,
    /// The region that it fails with
    #[arg(long)]
    pub region: Option<String>,
    /// The cluster's secret, for a pool's first device on a node
    #[arg(long, value_name = "FILE")]
    pub secret_file: Option<PathBuf>,
}

#[derive(Args)]
pub struct Create {
    /// The pool file to write, such as /etc/ecfs/tank.toml
    pub pool: PathBuf,
    /// Directories, best each on a disk of its own; ecfs://HOST:PORT/NAME; or s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "DEVICE")]
    pub devices: Vec<PathBuf>,
    /// Data and parity fragments, from 1+1 to 20+20; 4+2x2 stores each twice [default: elastic, with parity by the number of devices]
    #[arg(long, value_name = "K+M")]
    pub scheme: Option<Scheme>,
    /// Keep M, and let K follow the devices that have room, up to that of --scheme
    #[arg(long)]
    pub elastic: bool,
    #[command(flatten)]
    pub encoding: Encoding,
    /// zstd or none
    #[arg(long, value_name = "METHOD", default_value = "none", value_parser = compression)]
    pub compress: Compression,
    #[command(flatten)]
    pub key: NewKey,
    /// The cluster's secret, for devices on nodes
    #[arg(long, value_name = "FILE")]
    pub secret_file: Option<PathBuf>,
    /// Keep the metadata in PostgreSQL, so that many hosts can mount the pool: postgres://USER@HOST/NAME
    #[arg(long, value_name = "URL")]
    pub meta: Option<String>,
    /// Each device's share of the data, separated by commas [default: its capacity]
    #[arg(long, value_delimiter = ',', value_parser = clap::value_parser!(u64).range(1..))]
    pub weights: Vec<u64>,
    /// Each device's zone, separated by commas; fragments are spread over zones first
    #[arg(long, value_delimiter = ',')]
    pub zones: Vec<String>,
    /// Each device's region, separated by commas; a scheme such as 4+2x2 keeps a copy in each
    #[arg(long, value_delimiter = ',')]
    pub regions: Vec<String>,
    /// Each device's host, separated by commas [default: that of its location]
    #[arg(long, value_delimiter = ',')]
    pub hosts: Vec<String>,
    /// Mount the new pool here, making the directory if it is missing
    #[arg(long, value_name = "DIR")]
    pub mount: Option<PathBuf>,
}

/// What a new pool and a new policy have in common.
#[derive(Args)]
pub struct Encoding {
    /// The code: rs_vand, rs_cauchy, flat_xor_hd_3 or flat_xor_hd_4
    #[arg(long = "type", value_name = "TYPE", default_value = "rs_vand")]
    pub code: CodeType,
    /// How much of an object is encoded at once, from 4KiB to 16MiB
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = segment_size)]
    pub segment_size: SegmentSize,
    /// Rebuild unasked once the margin is down to this [default: at the first loss]
    #[arg(long, value_name = "MARGIN")]
    pub repair_threshold: Option<u8>,
}

pub fn compression(text: &str) -> Result<Compression, &'static str> {
    match text {
        "zstd" => Ok(Compression::Zstd),
        "none" | "off" => Ok(Compression::None),
        _ => Err("the methods are zstd and none"),
    }
}

fn segment_size(text: &str) -> Result<SegmentSize, String> {
    Ok(SegmentSize::try_from(parse_size(text)?)?)
}
