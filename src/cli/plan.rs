use super::CliError;

#[derive(clap::Args)]
pub struct Plan {}

pub fn run(_: Plan) -> Result<(), CliError> {
    Err(CliError::usage("not built yet"))
}
