//! `relay completions`.

use clap::CommandFactory;
use clap_complete::Shell;

use super::output;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  relay completions bash > ~/.local/share/bash-completion/completions/relay"
)]
pub(crate) struct Args {
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    // Through a buffer, since the generator panics if its output is closed.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut crate::Cli::command(), "relay", &mut script);
    output::bytes(&script)
}
