//! The commands that call a relay. They are thin over `relay-client`.

mod channels;
mod completions;
mod connect;
mod failure;
mod forward;
mod history;
mod login;
mod output;
mod replay;
mod tail;

use std::process::ExitCode;

use relay_client::Start;

pub(crate) use self::output::shell_word;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Deliver a channel's webhooks to a local app, exactly and in order
    Forward(Box<forward::Args>),
    /// Print a channel's events as they come
    Tail(Box<tail::Args>),
    /// List a channel's past events, or show one with its delivery results
    History(Box<history::Args>),
    /// Send past events again, as new ones
    Replay(Box<replay::Args>),
    /// Create, list, show, update, delete and test channels
    #[command(visible_alias = "channel")]
    Channels(Box<channels::Args>),
    /// Sign in to a team's relay with GitHub
    Login(Box<login::Args>),
    /// Print a shell's script for completing these commands
    Completions(completions::Args),
}

pub(crate) async fn run(command: Command) -> ExitCode {
    let outcome = match command {
        Command::Forward(args) => forward::run(*args).await,
        Command::Tail(args) => tail::run(*args).await,
        Command::History(args) => history::run(*args).await,
        Command::Replay(args) => replay::run(*args).await,
        Command::Channels(args) => channels::run(*args).await,
        Command::Login(args) => login::run(*args).await,
        Command::Completions(args) => completions::run(args),
    };
    outcome.map_or_else(|error| failure::report(&error), |()| ExitCode::SUCCESS)
}

/// Reads `--since`.
fn start(text: &str) -> Result<Start, &'static str> {
    match Start::parse(text) {
        Start::Unknown if text.trim().eq_ignore_ascii_case("now") => Ok(Start::Now),
        Start::Unknown => Err("write an event's id, `start` or `now`"),
        start => Ok(start),
    }
}
