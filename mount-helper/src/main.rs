//! `mount.ecfs` and `umount.ecfs`: turns the arguments that mount(8) and umount(8) give their
//! helpers into an `ecfs` command. Which of the two it is depends on the name that it is run by.
//!
//! Cargo installs it as `mount-ecfs`, and `mount-ecfs --install` gives it those names.

mod install;

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

/// mount(8) clears PATH, so `ecfs` is looked for beside this program and then here.
const PROGRAM_DIRECTORIES: [&str; 2] = ["/usr/local/bin", "/usr/bin"];
const SEARCH_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const USAGE: &str = "\
usage: mount.ecfs POOL DIR [-sfnv] [-o OPTIONS]
       umount.ecfs DIR [-flnrv]
       mount-ecfs --install      copies ecfs and these helpers to where mount(8) finds them
       mount-ecfs --uninstall    removes those copies";

/// The exit codes of mount(8).
const BAD_USAGE: u8 = 1;
const MOUNT_FAILED: u8 = 32;

#[derive(Default)]
struct Arguments {
    paths: Vec<OsString>,
    options: Vec<String>,
    flags: String,
}

enum Action {
    Ecfs(Vec<OsString>),
    Nothing,
}

fn parse(mut words: impl Iterator<Item = OsString>) -> Option<Arguments> {
    let mut arguments = Arguments::default();
    while let Some(word) = words.next() {
        match word.to_str().and_then(|word| word.strip_prefix('-')) {
            Some("o") => arguments.options.push(words.next()?.into_string().ok()?),
            Some("t") => drop(words.next()?),
            Some(flags) if flags.starts_with('o') => arguments.options.push(flags[1..].into()),
            Some(flags) if flags.chars().all(|flag| "csfnvlrw".contains(flag)) => arguments.flags += flags,
            Some(_) => return None,
            None => arguments.paths.push(word),
        }
    }
    Some(arguments)
}

fn plan(
    is_umount: bool,
    is_root: bool,
    Arguments { paths, mut options, flags }: Arguments,
) -> Option<Action> {
    let with_paths =
        |words: &[&str]| words.iter().map(OsString::from).chain(["--".into()]).chain(paths.clone()).collect();
    match (is_umount, paths.len()) {
        (true, 1) => {
            let mut words = vec!["unmount"];
            words.extend(flags.contains('l').then_some("--lazy"));
            words.extend(flags.contains('f').then_some("--force"));
            Some(Action::Ecfs(with_paths(&words)))
        }
        (false, 2) if flags.contains('f') => Some(Action::Nothing),
        (false, 2) => {
            // As for any filesystem that root mounts, `suid` and `dev` are on unless an option says
            // otherwise.
            options.splice(..0, is_root.then(|| "suid,dev".to_string()));
            options.extend(flags.contains('s').then(|| "sloppy".to_string()));
            options.extend(flags.contains('r').then(|| "ro".to_string()));
            Some(Action::Ecfs(with_paths(&["mount", &format!("-o={}", options.join(","))])))
        }
        _ => None,
    }
}

fn find_ecfs() -> PathBuf {
    let installed = PROGRAM_DIRECTORIES.map(|directory| Path::new(directory).join("ecfs"));
    let beside = std::env::current_exe().ok().map(|helper| helper.with_file_name("ecfs"));
    beside.into_iter().chain(installed).find(|program| program.is_file()).unwrap_or("ecfs".into())
}

fn main() -> ExitCode {
    let mut words = std::env::args_os();
    let name = PathBuf::from(words.next().unwrap_or_default());
    let words: Vec<_> = words.collect();
    let outcome = match words.as_slice() {
        [word] if word == "--install" => install::install(),
        [word] if word == "--uninstall" => install::uninstall(),
        [word] if word == "--help" || word == "-h" => Ok(USAGE.into()),
        _ => return run_ecfs(&name, words.into_iter()),
    };
    match outcome {
        Ok(report) => {
            // The work is done, so a closed standard output is no failure.
            let _ = writeln!(std::io::stdout(), "{report}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run_ecfs(name: &Path, words: impl Iterator<Item = OsString>) -> ExitCode {
    let is_umount = name.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"umount"));
    let is_root = Path::new("/proc/self").metadata().is_ok_and(|process| process.uid() == 0);
    let arguments = match parse(words).and_then(|arguments| plan(is_umount, is_root, arguments)) {
        Some(Action::Ecfs(arguments)) => arguments,
        Some(Action::Nothing) => return ExitCode::SUCCESS,
        None => {
            eprintln!("{USAGE}");
            return BAD_USAGE.into();
        }
    };
    let mut command = Command::new(find_ecfs());
    if std::env::var_os("PATH").is_none() {
        command.env("PATH", SEARCH_PATH);
    }
    match command.args(arguments).status().map(|status| status.code()) {
        Ok(Some(0)) => ExitCode::SUCCESS,
        Ok(Some(2)) => BAD_USAGE.into(),
        Ok(_) => MOUNT_FAILED.into(),
        Err(error) => {
            eprintln!("error: cannot run {:?}: {error}", command.get_program());
            MOUNT_FAILED.into()
        }
    }
}
