//! Messages go to standard error, and from a detached daemon to syslog.
//!
//! Where nothing listens on the syslog socket they go to a file in the state directory.
//! `ECFS_LOG` takes a filter such as `debug`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use log::Level;

const SYSLOG_SOCKET: &str = "/dev/log";
const DAEMON_FACILITY: u8 = 3 << 3;
const MAX_LOG_BYTES: u64 = 4 << 20;

/// Set once the daemon has detached.
static FALLBACK_FILE: OnceLock<PathBuf> = OnceLock::new();

pub fn start(is_verbose: bool) {
    let filter = env_logger::Env::new().filter_or("ECFS_LOG", "ecfs=info,fuser=error");
    env_logger::Builder::from_env(filter)
        .format(move |terminal, record| {
            let (word, severity) = match record.level() {
                Level::Error => ("error", 3),
                Level::Warn => ("warning", 4),
                Level::Info => ("info", 6),
                Level::Debug | Level::Trace => ("debug", 7),
            };
            let message = record.args();
            match FALLBACK_FILE.get() {
                Some(file) => send_to_syslog(severity, &message.to_string())
                    .or_else(|_| append(file, &format!("{} {word}: {message}\n", terminal.timestamp()))),
                None if record.level() == Level::Info && !is_verbose => Ok(()),
                None => writeln!(terminal, "{word}: {message}"),
            }
        })
        .init();
    std::panic::set_hook(Box::new(|panic| log::error!("a bug in ecfs: {panic}")));
}

pub fn leave_terminal(fallback_file: &Path) {
    FALLBACK_FILE.get_or_init(|| fallback_file.into());
}

fn send_to_syslog(severity: u8, message: &str) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    // A stuck logger must not hold up the filesystem.
    socket.set_nonblocking(true)?;
    let line = format!("<{}>ecfs[{}]: {message}", DAEMON_FACILITY | severity, std::process::id());
    socket.send_to(line.as_bytes(), SYSLOG_SOCKET).map(drop)
}

fn append(path: &Path, line: &str) -> io::Result<()> {
    if path.metadata().is_ok_and(|found| found.len() > MAX_LOG_BYTES) {
        std::fs::rename(path, path.with_extension("old"))?;
    }
    File::options().create(true).append(true).open(path)?.write_all(line.as_bytes())
}
