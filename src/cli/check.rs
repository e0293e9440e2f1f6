use super::CliError;

#[derive(clap::Args)]
pub struct Check {}

pub fn run(_: Check) -> Result<std::process::ExitCode, CliError> {
    Err(CliError::usage("not built yet"))
}
