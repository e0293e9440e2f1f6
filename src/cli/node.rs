//! `node`: makes the cluster's secret, and runs a storage node.

use std::net::TcpListener;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::Subcommand;

use super::{CliError, daemon, report};
use crate::config::{self, ConfigError, Key};
use crate::device::Directories;
use crate::device::node::ClusterSecret;
use crate::node::{self, Node, Repairer};
use crate::oom_score;

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Write the secret that a cluster's nodes and mounts share
    Secret { file: PathBuf },
    /// Serve directories as devices, each as ecfs://HOST:PORT/NAME, where NAME ends its path
    Serve {
        /// The address to listen on, such as 0.0.0.0:7300
        #[arg(long, value_name = "HOST:PORT")]
        listen: String,
        /// The file from `ecfs node secret`
        #[arg(long, value_name = "FILE")]
        secret_file: PathBuf,
        /// How often to compare with the neighbours while no mount has the pool
        #[arg(long, value_name = "TIME", default_value = "30s")]
        repair_interval: humantime::Duration,
        /// Best each on a disk of its own; a missing one is made
        #[arg(required = true, value_name = "DIR")]
        directories: Vec<PathBuf>,
    },
}

pub fn run(command: NodeCommand) -> Result<(), CliError> {
    match command {
        NodeCommand::Secret { file } => {
            Key::generate(&file)?;
            report::print(&format!("Wrote {file:?}. Copy it to each node, and to each host that mounts.\n"))
        }
        NodeCommand::Serve { listen, secret_file, repair_interval, directories } => {
            let secret = ClusterSecret::read(&secret_file).map_err(crate::admin::AdminError::from)?;
            serve(&listen, &secret, Duration::from(repair_interval).max(Duration::from_secs(1)), &directories)
        }
    }
}

/// Runs a node. Nothing that it has reported as durable is only in memory, so any signal may end it.
fn serve(
    address: &str,
    secret: &ClusterSecret,
    interval: Duration,
    directories: &[PathBuf],
) -> Result<(), CliError> {
    let absolute = |directory: &PathBuf| config::absolute_location(directory).map(PathBuf::from);
    let directories = directories.iter().map(absolute).collect::<Result<Vec<_>, _>>()?;
    if let Some(remote) = directories.iter().find(|directory| directory.is_relative()) {
        return Err(CliError::usage(format!("a node serves only directories, and {remote:?} is none")));
    }
    let node = Arc::new(Node::new(&directories, Arc::new(Directories))?);
    config::check_apart(&directories)?;
    let listener = TcpListener::bind(address).map_err(ConfigError::io("listen on", address))?;
    for directory in &directories {
        config::make_directories(directory, &mut Vec::new()).unwrap_or_else(|error| log::warn!("{error}"));
    }
    node.take_directories()?;
    daemon::allow_many_files();
    oom_score::lower();

    for name in node.names() {
        let mut repairer = Repairer::new(node.clone(), name, secret.clone());
        let repair = move || {
            let mut rest = interval.min(Duration::from_secs(2));
            loop {
                std::thread::sleep(rest);
                rest = catch_unwind(AssertUnwindSafe(|| repairer.pass(interval))).unwrap_or(interval);
            }
        };
        let spawned = std::thread::Builder::new().name("repair".into()).spawn(repair);
        spawned.map_err(CliError::system("start a thread"))?;
        let (node, name) = (node.clone(), name.to_string());
        let watch = move || {
            loop {
                std::thread::sleep(Duration::from_secs(1));
                node.watch(&name);
            }
        };
        let spawned = std::thread::Builder::new().name("watcher".into()).spawn(watch);
        spawned.map_err(CliError::system("start a thread"))?;
    }
    let address = listener.local_addr().map_err(CliError::system("find the node's address"))?;
    report::print(
        &node.names().map(|name| format!("Serving ecfs://{address}/{name}\n")).collect::<String>(),
    )?;
    node::listen(&node, &listener, secret);
    Ok(())
}
