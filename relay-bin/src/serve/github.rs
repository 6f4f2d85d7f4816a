//! The flags for GitHub: the pull-request feed, and sign-in. Both are off unless they are given.

use std::time::Duration;

use relay_core::{Relay, RelayBuilder, Secret};
use relay_github::{Feed, GitHub, SetupError, SignIn};
use relay_sse::RelayServiceBuilder;
use relay_ws::WebSockets;

use crate::settings::Sources;
use crate::units;

const GITHUB: &str = "GitHub";

#[derive(Debug, clap::Args)]
pub(super) struct Flags {
    /// Turn on the pull-request feed, for webhooks that GitHub signs with this
    #[arg(long, help_heading = GITHUB, value_name = "SECRET")]
    github_webhook_secret: Option<Secret>,

    /// Types of webhook that the feed takes, such as pull_request,check_run [default: all]
    #[arg(long, help_heading = GITHUB, value_name = "TYPES", value_delimiter = ',')]
    #[arg(requires = "github_webhook_secret")]
    github_allowed_events: Vec<String>,

    /// Most connections to the feed at once; --max-clients applies too
    #[arg(long, help_heading = GITHUB, value_name = "N", default_value = "1000", value_parser = units::count::<usize>)]
    github_max_connections: usize,

    /// Most connections to the feed from one address
    #[arg(long, help_heading = GITHUB, value_name = "N", default_value = "10", value_parser = units::count::<usize>)]
    github_max_connections_per_ip: usize,

    /// Time after which a feed subscriber's access is checked again
    #[arg(long, help_heading = GITHUB, value_name = "TIME", default_value = "5m", value_parser = units::duration)]
    github_recheck: Duration,

    /// Give private repositories' events only to subscribers with a paid Marketplace plan
    #[arg(long, help_heading = GITHUB)]
    github_enforce_tiers: bool,

    /// Turn on sign-in, through the OAuth app with this id
    #[arg(long, help_heading = GITHUB, value_name = "ID", requires_all = ["github_client_secret", "jwt_signing_key"])]
    github_client_id: Option<String>,

    /// That OAuth app's secret
    #[arg(long, help_heading = GITHUB, value_name = "SECRET", requires = "github_client_id")]
    github_client_secret: Option<Secret>,

    /// Key that signs the tokens of those who sign in; 32 or more random characters
    #[arg(long, help_heading = GITHUB, value_name = "KEY", requires = "github_client_id")]
    jwt_signing_key: Option<Secret>,

    /// Let only this organization's members sign in [default: anyone]
    #[arg(long, help_heading = GITHUB, value_name = "NAME", requires = "github_client_id")]
    github_org: Option<String>,

    /// Address of GitHub's pages, or of an Enterprise Server
    #[arg(long, help_heading = GITHUB, value_name = "URL", default_value = "https://github.com")]
    github_url: String,

    /// Address of its REST API [default: the usual one for --github-url]
    #[arg(long, help_heading = GITHUB, value_name = "URL")]
    github_api_url: Option<String>,
}

impl Flags {
    /// Lets the relay know the tokens that sign-in gives out.
    pub(super) fn prepare(
        &self,
        sources: &Sources,
        relay: RelayBuilder,
    ) -> anyhow::Result<(RelayBuilder, Option<SignIn>)> {
        let sign_in = self.sign_in().map_err(|error| blame(sources, error))?;
        Ok((sign_in.clone().into_iter().fold(relay, RelayBuilder::authenticator), sign_in))
    }

    /// Adds the WebSocket routes, whose tunnels depend on sign-in, and GitHub's own.
    pub(super) async fn extend(
        &self,
        sources: &Sources,
        relay: &Relay,
        sign_in: Option<SignIn>,
        service: RelayServiceBuilder,
    ) -> anyhow::Result<RelayServiceBuilder> {
        let service = match sign_in {
            Some(sign_in) => {
                service.extension(WebSockets::new().accounts(sign_in.clone())).extension(sign_in)
            }
            None => service.extension(WebSockets::new()),
        };
        let feed = self.feed(relay).await.map_err(|error| blame(sources, error))?;
        Ok(feed.into_iter().fold(service, RelayServiceBuilder::extension))
    }

    /// Lines for the banner of a relay at `base`.
    pub(super) fn banner(&self, base: &str) -> Vec<String> {
        let mut lines = Vec::new();
        if self.github_webhook_secret.is_some() {
            lines.push("\nThe pull-request feed needs a GitHub token to read".into());
            lines.push(format!("  Webhook    {base}/webhook (signed only)"));
            lines.push(format!(
                "  Subscribe  {}/ws, or {base}/github/events",
                base.replacen("http", "ws", 1)
            ));
        }
        if self.github_client_id.is_some() {
            let who =
                self.github_org.as_ref().map_or("anyone with a GitHub account".into(), |name| {
                    format!("the members of {name}")
                });
            lines.push(format!("\nSign-in is open to {who}"));
            lines.push(format!("  Callback   {base}/auth/callback"));
            lines.push(format!("  Sign in    relay login {}", crate::client::shell_word(base)));
        }
        lines
    }

    fn github(&self) -> Result<GitHub, SetupError> {
        self.github_api_url
            .iter()
            .try_fold(GitHub::new(&self.github_url)?, |github, url| github.with_api_url(url))
    }

    fn app(&self) -> Option<(&str, Secret)> {
        self.github_client_id.as_deref().map(str::trim).zip(self.github_client_secret.clone())
    }

    fn sign_in(&self) -> Result<Option<SignIn>, SetupError> {
        let Some(((id, secret), key)) = self.app().zip(self.jwt_signing_key.clone()) else {
            return Ok(None);
        };
        let builder = SignIn::builder(self.github()?, id, secret, key);
        self.github_org
            .iter()
            .fold(builder, |builder, name| builder.organization(name))
            .build()
            .map(Some)
    }

    async fn feed(&self, relay: &Relay) -> Result<Option<Feed>, SetupError> {
        let Some(secret) = self.github_webhook_secret.clone() else { return Ok(None) };
        let builder = Feed::builder(self.github()?, secret)
            .allowed_events(&self.github_allowed_events)
            .max_connections(self.github_max_connections)
            .max_connections_per_address(self.github_max_connections_per_ip)
            .recheck(self.github_recheck)
            .enforce_tiers(self.github_enforce_tiers);
        let builder = self
            .app()
            .into_iter()
            .fold(builder, |builder, (id, secret)| builder.marketplace_app(id, secret));
        builder.build(relay).await.map(Some)
    }
}

fn blame(sources: &Sources, error: SetupError) -> anyhow::Error {
    match &error {
        // A setting's name in words, such as "the GitHub URL", spells its flag.
        SetupError::Setting { setting, .. } => sources
            .blame(
                &setting.trim_start_matches("the ").replace(' ', "-").to_ascii_lowercase(),
                &error,
            )
            .into(),
        _ => error.into(),
    }
}
