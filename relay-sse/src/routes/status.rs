//! What load balancers and curious people ask.

use http::StatusCode;

use crate::{ApiError, Call, Outcome, Response, reply};

pub(super) fn index() -> Response {
    let text = r#"{"ok":true,"message":"This is a webhook relay. Webhooks go to /h/{channel}, and their stream is at /{channel}/events."}"#;
    reply::json(StatusCode::OK, text)
}

pub(super) fn health() -> Response {
    reply::private_json(
        StatusCode::OK,
        concat!(r#"{"ok":true,"version":""#, env!("CARGO_PKG_VERSION"), r#""}"#),
    )
}

pub(super) fn healthz() -> Response {
    reply::private_json(StatusCode::OK, r#"{"status":"OK"}"#)
}

pub(super) fn ready(call: &Call) -> Outcome {
    if call.relay().is_draining() {
        return Err(ApiError::unavailable("the relay is stopping; use another node"));
    } else if !call.relay().stats().store.ready {
        return Err(ApiError::unavailable(
            "the relay's store cannot take writes, and its log says why",
        ));
    }
    Ok(reply::private_json(StatusCode::OK, r#"{"ok":true}"#))
}
