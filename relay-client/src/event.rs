//! Events, from the JSON that the relay sends.

use std::fmt;
use std::net::IpAddr;
use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use relay_core::{EventId, Headers, Message};
use serde::Deserialize;
use serde::de::Error as _;

use crate::Error;

/// What an event's JSON holds, beside its id, type and time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// The body, as a `payload` that is ready to use.
    #[default]
    Envelope,
    /// The exact request, for [`Event::request`].
    Request,
    /// The method, path and size; no headers and no body.
    Summary,
}

impl Format {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Envelope => "envelope",
            Self::Request => "request",
            Self::Summary => "summary",
        }
    }
}

/// One event of a channel.
#[derive(Clone)]
pub struct Event {
    id: EventId,
    event_type: String,
    timestamp: SystemTime,
    json: String,
}

impl Event {
    /// Its id, which is also the cursor just after it.
    pub fn id(&self) -> EventId {
        self.id
    }

    /// Its type. The sender chose this text.
    pub fn event_type(&self) -> &str {
        &self.event_type
    }

    /// When the relay took it.
    pub fn timestamp(&self) -> SystemTime {
        self.timestamp
    }

    /// All of it, as one line of JSON in the [`Format`] that was asked for.
    pub fn json(&self) -> &str {
        &self.json
    }

    /// The request that the sender made.
    ///
    /// # Errors
    /// If the event is not in [`Format::Request`].
    pub fn request(&self) -> Result<Request, Error> {
        Request::parse(&self.json).map_err(|error| {
            Error::Invalid(format!("the event is not in the request format: {error}"))
        })
    }

    pub(crate) fn parse(json: String) -> serde_json::Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            id: String,
            event: String,
            timestamp: String,
        }
        let head: Head = serde_json::from_str(&json)?;
        let id = head.id.parse().map_err(serde_json::Error::custom)?;
        let timestamp =
            humantime::parse_rfc3339(&head.timestamp).map_err(serde_json::Error::custom)?;
        Ok(Self { id, event_type: head.event, timestamp, json })
    }
}

/// Leaves out the JSON, which may hold credentials.
impl fmt::Debug for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Event")
            .field("id", &self.id)
            .field("event_type", &self.event_type)
            .finish_non_exhaustive()
    }
}

/// A sender's request, and what the relay knows of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// The method, sub-path, query, headers and body, byte for byte.
    pub message: Message,
    /// What this reader may not see: header names, and query parameters as `?name`.
    pub masked: Vec<String>,
    /// Whether the relay verified its signature.
    pub verified: bool,
    /// Whether its sender was kept waiting for a forwarder's answer.
    pub awaited: bool,
}

impl Request {
    fn parse(json: &str) -> serde_json::Result<Self> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Wire {
            method: String,
            path: String,
            query: String,
            headers: Vec<(String, String)>,
            body: String,
            body_encoding: String,
            ip: Option<IpAddr>,
            verified: bool,
            #[serde(default)]
            masked: Vec<String>,
            #[serde(default)]
            awaited: bool,
        }
        let wire: Wire = serde_json::from_str(json)?;
        let body = match wire.body_encoding.as_str() {
            "utf8" => wire.body.into_bytes(),
            "base64" => STANDARD.decode(wire.body).map_err(serde_json::Error::custom)?,
            other => return Err(serde_json::Error::unknown_variant(other, &["utf8", "base64"])),
        };
        // Each code point of a header's value stands for one byte.
        let headers = wire.headers.iter().map(|(name, value)| {
            value
                .chars()
                .map(u8::try_from)
                .collect::<Result<Vec<u8>, _>>()
                .map(|value| (name, value))
        });
        let message = Message::new(body)
            .with_method(&wire.method)
            .with_target("", &wire.path, &wire.query)
            .with_headers(
                headers.collect::<Result<Headers, _>>().map_err(serde_json::Error::custom)?,
            )
            .with_ip(wire.ip);
        Ok(Self { message, masked: wire.masked, verified: wire.verified, awaited: wire.awaited })
    }
}

/// Events may have been missed. What follows is all that the channel still keeps.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gap {
    /// A cursor just before the oldest event that is kept.
    pub id: EventId,
    /// `trimmed`, `foreign` or `invalid`.
    pub reason: String,
    /// The relay's notice, as one line of JSON.
    pub json: String,
    message: String,
}

impl Gap {
    pub(crate) fn parse(json: String) -> serde_json::Result<Self> {
        let notice: serde_json::Value = serde_json::from_str(&json)?;
        let text =
            |pointer| notice.pointer(pointer).and_then(|text| text.as_str()).unwrap_or_default();
        let id = text("/id").parse().map_err(serde_json::Error::custom)?;
        Ok(Self {
            id,
            reason: text("/payload/reason").into(),
            message: text("/payload/message").into(),
            json,
        })
    }
}

/// The relay's explanation, in a sentence.
impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}
