//! The command line's grammar and help.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::archive::SegmentSize;
use crate::codec::Scheme;
use crate::pool::parse_size;

const EXIT_CODES: &str = "Exit codes: 0 done, 1 failed, 2 usage. \
                          `status` gives 3 when the pool is degraded, and 4 when some data cannot be read.";

/// A filesystem that erasure-codes files across directories
#[derive(Parser)]
#[command(name = "ecfs", version, after_help = EXIT_CODES)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Make a new pool on empty or missing directories
    Create(Create),
    /// Write a lost pool file again from the devices
    Import {
        /// The pool file to write
        pool: PathBuf,
        /// The pool's directories, in any order
        #[arg(required = true, value_name = "DEVICE")]
        devices: Vec<PathBuf>,
    },
    /// Mount a pool, and return once the mount answers
    Mount {
        /// The pool file
        pool: PathBuf,
        /// The mount point
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Mount options, separated by commas: ro, allow_other, cache_size=1G, and those of fstab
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
        /// Detach even while files are open, once all that was written so far is durable
        #[arg(long)]
        lazy: bool,
    },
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
    },
    /// Show a pool's health, space and devices
    Status {
        /// A pool file or a mount point
        target: PathBuf,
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
    /// Free and compact all that safely can be, and wait
    Gc {
        /// A pool file or a mount point
        target: PathBuf,
    },
}

#[derive(Args)]
pub struct Create {
    /// The pool file to write, such as /etc/ecfs/tank.toml
    pub pool: PathBuf,
    /// Directories, best each on a disk of its own
    #[arg(required = true, value_name = "DEVICE")]
    pub devices: Vec<PathBuf>,
    /// Data and parity fragments, from 1+1 to 20+20 [default: chosen by the number of devices]
    #[arg(long, value_name = "K+M")]
    pub scheme: Option<Scheme>,
    /// How much of an object is encoded at once, from 4KiB to 16MiB
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = segment_size)]
    pub segment_size: SegmentSize,
    /// Each device's share of the data, separated by commas [default: its capacity]
    #[arg(long, value_delimiter = ',', value_parser = clap::value_parser!(u64).range(1..))]
    pub weights: Vec<u64>,
    /// Each device's zone, separated by commas; fragments are spread over zones first
    #[arg(long, value_delimiter = ',')]
    pub zones: Vec<String>,
    /// Mount the new pool here, making the directory if it is missing
    #[arg(long, value_name = "DIR")]
    pub mount: Option<PathBuf>,
}

fn segment_size(text: &str) -> Result<SegmentSize, String> {
    Ok(SegmentSize::try_from(parse_size(text)?)?)
}
