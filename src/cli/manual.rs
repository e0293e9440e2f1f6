use super::CliError;

#[derive(clap::Subcommand)]
pub enum Manual {}

pub fn run(_: Manual) -> Result<(), CliError> {
    Err(CliError::usage("not built yet"))
}
