//! The address that a sender called, for providers that sign it. It is configured, because behind
//! a proxy the request does not tell.

use percent_encoding::percent_decode_str;

use crate::{ConfigError, Message};

pub(super) enum Address {
    /// The whole address, less its query.
    Registered(String),
    /// The relay's public URL, which a request's path follows.
    Base(String),
}

/// How a provider spells the address when it signs.
#[derive(Clone, Copy)]
pub(super) enum UrlForm {
    Exact,
    /// With or without the port.
    AnyPort,
    /// With escaped punctuation decoded, or as it is.
    Unescaped,
}

impl Address {
    pub(super) fn new(
        provider: &str,
        url: Option<&str>,
        public_url: Option<&str>,
    ) -> Result<Self, ConfigError> {
        let error = |problem: &str| Err(ConfigError::new("signature.url", problem));
        let Some(url) = url.map(str::trim) else {
            return match public_url {
                Some(base) => Ok(Self::Base(base.trim_end_matches('/').to_owned())),
                None => error(&format!(
                    "is required, because {provider} signs the address that it calls; give that address, or start the relay with --public-url"
                )),
            };
        };
        let Some((_, authority, _)) = split(url).filter(|_| !url.contains(char::is_whitespace))
        else {
            return error("must be a whole address, such as https://relay.example.com/h/orders");
        };
        if url.contains(['?', '#']) {
            error("must end before the `?` or `#`; each request's own query is added to it")
        } else if authority.contains('@') {
            error("must not hold a user name or password; leave out the part up to the `@`")
        } else {
            Ok(Self::Registered(url.to_owned()))
        }
    }

    /// The ways in which the sender of `message` may have spelled it, the usual one first.
    pub(super) fn spellings(&self, message: &Message, form: UrlForm) -> Vec<String> {
        let mark = if message.query().is_empty() { "" } else { "?" };
        let url = match self {
            Self::Registered(url) => [url, mark, message.query()].concat(),
            Self::Base(base) => [base, message.path(), mark, message.query()].concat(),
        };
        let mut spellings = match form {
            UrlForm::Exact => vec![url],
            UrlForm::AnyPort => {
                let other = toggle_port(&url);
                std::iter::once(url).chain(other).collect()
            }
            UrlForm::Unescaped => vec![unescape_punctuation(&url), url],
        };
        spellings.dedup();
        spellings
    }
}

/// The scheme, the authority and the rest of an HTTP address.
fn split(url: &str) -> Option<(&str, &str, &str)> {
    let (scheme, rest) = url.split_once("://")?;
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let is_http = ["http", "https"].iter().any(|known| known.eq_ignore_ascii_case(scheme));
    (is_http && !authority.is_empty()).then_some((scheme, authority, rest))
}

/// `url` without its port, or with the default one if it has none.
fn toggle_port(url: &str) -> Option<String> {
    let (scheme, authority, rest) = split(url)?;
    Some(match authority.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()) {
        Some((host, _)) => format!("{scheme}://{host}{rest}"),
        None if scheme.eq_ignore_ascii_case("https") => format!("{scheme}://{authority}:443{rest}"),
        None => format!("{scheme}://{authority}:80{rest}"),
    })
}

fn unescape_punctuation(url: &str) -> String {
    let (mut unescaped, mut rest) = (String::new(), url);
    while let Some(at) = rest.find('%') {
        let decoded = rest.get(at..at + 3).and_then(|escape| percent_decode_str(escape).next());
        let punctuation = decoded.filter(|byte| b":/?@!$'()*,;".contains(byte));
        unescaped.push_str(&rest[..at]);
        unescaped.push(punctuation.map_or('%', char::from));
        rest = &rest[at + if punctuation.is_some() { 3 } else { 1 }..];
    }
    unescaped + rest
}
