//! The relay's own JSON forms of an event.

use std::time::SystemTime;

use relay_core::{DeliveryResult, Event, Gap, Viewer};

use super::Object;
use super::content::{Payload, header_pairs, latin1, write_exact_body};

pub(crate) const GAP: &str = "relay.gap";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Format {
    /// The body as a `payload` that is ready to use.
    Envelope,
    /// The exact request.
    Request,
    /// What a list shows: no headers and no body.
    Summary,
}

impl Format {
    pub(crate) const CHOICES: &[(&str, Self)] =
        &[("envelope", Self::Envelope), ("request", Self::Request), ("summary", Self::Summary)];

    pub(crate) fn write(self, object: &mut Object<'_>, event: &Event, viewer: Viewer) {
        let message = event.message();
        object
            .id("id", event.id())
            .value("channel", event.channel().as_str())
            .value("event", event.event_type());
        object.time("timestamp", event.timestamp()).optional("replayOf", event.replay_of());
        if self == Self::Envelope {
            let payload = Payload::of(message);
            object.optional("source", message.headers().get("user-agent").map(latin1));
            payload.write(object, "payload");
            object.optional(
                "payloadEncoding",
                matches!(payload, Payload::Binary(_)).then_some("base64"),
            );
            return;
        }
        object
            .value("method", message.method())
            .value("path", message.sub_path())
            .value("query", message.query());
        if self == Self::Request {
            let view = event.view(viewer);
            let masked: Vec<_> = view.masked().collect();
            object
                .value("headers", header_pairs(view.headers()))
                .optional("masked", (!masked.is_empty()).then_some(masked));
            write_exact_body(object, message.body());
        } else {
            object.value("size", message.body().len());
        }
        object.value("ip", message.ip()).value("verified", event.verified_by().is_some());
        object
            .optional("verifiedBy", event.verified_by())
            .optional("awaited", event.is_awaited().then_some(true));
    }
}

/// A gap is shaped like an envelope, whatever the stream's format.
pub(super) fn write_gap(object: &mut Object<'_>, gap: &Gap) {
    object
        .id("id", gap.id())
        .value("channel", gap.channel().map(|id| id.as_str()))
        .value("event", GAP);
    object.time("timestamp", SystemTime::now()).object("payload", |payload| {
        payload.value("reason", gap.reason().as_str()).value("message", gap.reason().to_string());
    });
}

pub(crate) fn write_result(object: &mut Object<'_>, result: &DeliveryResult) {
    object
        .time("timestamp", result.timestamp())
        .value("durationMs", result.duration().as_micros() as f64 / 1000.0);
    match result.outcome() {
        Ok(answer) => {
            object
                .value("status", answer.status())
                .value("headers", header_pairs(answer.headers().iter()));
            write_exact_body(object, answer.body());
            object.value("truncated", result.is_truncated());
        }
        Err(reason) => _ = object.value("error", reason),
    }
}
