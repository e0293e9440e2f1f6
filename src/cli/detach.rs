//! Starts the daemon as a process of its own, and waits until its mount answers.
//!
//! Until then the daemon's messages go to this command's standard error. It says that it is ready
//! with one byte on its standard output, and then lets go of all three standard streams.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use super::CliError;

pub fn mount(pool_file: &Path, directory: &Path, options: &[String]) -> Result<(), CliError> {
    let program = std::env::current_exe().map_err(CliError::system("find the ecfs program"))?;
    let mut command = Command::new(program);
    command.arg0("ecfs").args(["mount", "--detached"]).args(options.iter().map(|list| format!("-o={list}")));
    command.arg("--").arg(pool_file).arg(directory).stdin(Stdio::null()).stdout(Stdio::piped());
    let mut daemon = command.spawn().map_err(CliError::system("start the daemon"))?;
    if daemon.stdout.take().is_some_and(|mut ready| ready.read_exact(&mut [0]).is_ok()) {
        return directory.metadata().map(drop).map_err(CliError::system("look at the new mount"));
    }
    let status = daemon.wait().map_err(CliError::system("wait for the daemon"))?;
    match status.code().and_then(|code| u8::try_from(code).ok()) {
        // A remount leaves no daemon.
        Some(0) => Ok(()),
        Some(code) => Err(CliError::Reported(code)),
        None => Err(CliError::System("start the daemon", std::io::Error::other(status.to_string()))),
    }
}

pub fn report_ready() -> Result<(), CliError> {
    let let_go = || {
        // The daemon leaves its session only now: while an automount is pending, only the automounter's
        // process group may touch the mount point, and anyone else waits for the mount.
        rustix::process::setsid()?;
        std::env::set_current_dir("/")?;
        let nothing = File::options().write(true).open("/dev/null")?;
        rustix::stdio::dup2_stderr(&nothing)?;
        // If the command that was waiting has gone, the mount is still good.
        let _ = std::io::stdout().write_all(b"\n");
        std::io::Result::Ok(rustix::stdio::dup2_stdout(&nothing)?)
    };
    let_go().map_err(CliError::system("detach from the terminal"))
}
