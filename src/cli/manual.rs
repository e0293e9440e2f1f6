//! `completions` and `manual`: shell completions and man pages, both made from the command line's grammar.

use std::io;
use std::path::{Path, PathBuf};

use clap::{CommandFactory, Subcommand};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::arguments::Arguments;
use super::{CliError, report};
use crate::config::ConfigError;
use crate::pool::PoolError;

#[derive(Subcommand)]
pub enum Manual {
    /// Print the script that completes ecfs commands in a shell
    Completions {
        /// The shell that is to load it
        shell: Shell,
    },
    /// Write a man page for each command
    #[command(name = "manual")]
    Pages {
        /// Where the pages go, such as /usr/local/share/man/man1; it is made if it is missing
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

pub fn run(command: Manual) -> Result<(), CliError> {
    match command {
        Manual::Completions { shell } => {
            // Into memory, as the generator panics when it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "ecfs", &mut script);
            report::print(&String::from_utf8_lossy(&script))
        }
        Manual::Pages { directory } => {
            std::fs::create_dir_all(&directory).map_err(ConfigError::io("make", &directory))?;
            let mut grammar = Arguments::command().disable_help_subcommand(true);
            grammar.build();
            let count = write_pages(&grammar, &directory)?;
            report::print(&format!("Wrote {count} pages in {directory:?}.\n"))
        }
    }
}

/// Writes the pages of a command and of all those below it, and counts them.
fn write_pages(command: &clap::Command, directory: &Path) -> Result<usize, PoolError> {
    let path = directory.join(format!("{}.1", command.get_display_name().unwrap_or(command.get_name())));
    page(command).and_then(|text| std::fs::write(&path, text)).map_err(ConfigError::io("write", &path))?;
    let mut shown = command.get_subcommands().filter(|below| !below.is_hide_set());
    shown.try_fold(1, |count, below| Ok(count + write_pages(below, directory)?))
}

fn page(command: &clap::Command) -> io::Result<Vec<u8>> {
    // Unless it is quoted, an empty date lets the source slip into its place.
    let man = Man::new(command.clone())
        .date("\"\"")
        .source(concat!("ecfs ", env!("CARGO_PKG_VERSION")))
        .manual("ecfs manual");
    let mut text = Vec::new();
    man.render_title(&mut text)?;
    man.render_name_section(&mut text)?;
    // The synopsis that `Man` makes leaves out the options' values.
    let usage = command.clone().render_usage().to_string();
    write_section(&mut text, "SYNOPSIS", usage.trim_start_matches("Usage: "))?;
    man.render_description_section(&mut text)?;
    man.render_options_section(&mut text)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut text)?;
    }
    if let Some(notes) = command.get_after_long_help().or(command.get_after_help()) {
        write_section(&mut text, "NOTES", &notes.to_string())?;
    }
    let top = if command.get_display_name().is_some() { "ecfs(1), " } else { "" };
    write_section(&mut text, "SEE ALSO", &format!("{top}ecfs-pool(5), mount.ecfs(8)"))?;
    Ok(text)
}

fn write_section(text: &mut Vec<u8>, heading: &str, body: &str) -> io::Result<()> {
    let mut section = Roff::new();
    section.control("SH", [heading]);
    for line in body.lines() {
        section.text([roman(line)]).control("br", []);
    }
    section.to_writer(text)
}
