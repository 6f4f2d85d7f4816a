//! Serves the inspector: its page at `/` and `/{channel}`, and its files under `/ui/`.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use bytes::Bytes;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, IF_NONE_MATCH, LOCATION,
    REFERRER_POLICY, VARY, X_CONTENT_TYPE_OPTIONS,
};
use http::{Method, Response, StatusCode, response};
use relay_core::{ChannelId, Relay, Signature};
use relay_sse::{ApiError, Call, Extension, ExtensionFuture, RelayBody};
use serde_json::json;

const PAGE: &str = include_str!("../../ui/index.html");

/// Only the relay's own files run, they reach only the relay, and no text can become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types hub";

macro_rules! files {
    ($($path:literal,)*) => { &[$(($path, include_str!(concat!("../../ui/", $path)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "api/access.js",
    "api/client.js",
    "api/http.js",
    "api/merged-history.js",
    "body/decode.js",
    "body/json-outline.js",
    "body/json-tree.js",
    "body/pieces.js",
    "body/view.js",
    "live/feed.js",
    "live/hub.js",
    "live/link.js",
    "live/socket.js",
    "live/stream.js",
    "logo.svg",
    "main.js",
    "place.js",
    "session.js",
    "settings.js",
    "styles/base.css",
    "styles/controls.css",
    "styles/detail.css",
    "styles/layout.css",
    "styles/list.css",
    "text/curl.js",
    "text/format.js",
    "timeline.js",
    "views/channel-form.js",
    "views/detail-pane.js",
    "views/detail-parts.js",
    "views/dom.js",
    "views/empty.js",
    "views/event-actions.js",
    "views/event-detail.js",
    "views/feedback.js",
    "views/forms.js",
    "views/gate.js",
    "views/guide.js",
    "views/icons.js",
    "views/list-pane.js",
    "views/list.js",
    "views/refusal-detail.js",
    "views/results.js",
    "views/rows.js",
    "views/sidebar.js",
    "views/signature-fields.js",
    "views/tabs.js",
    "views/topbar.js",
    "views/workspace.js",
];

pub(super) struct Inspector {
    /// What the page is told about the relay, as JSON that is safe inside a script element.
    settings: String,
    /// The same for all files, and another whenever one of them changes.
    etag: String,
}

impl Inspector {
    pub(super) fn new(relay: &Relay) -> Self {
        let build = format!("{:x}", BuildHasherDefault::<DefaultHasher>::new().hash_one(FILES));
        let providers: Vec<_> = Signature::providers()
            .map(|name| json!({ "name": name, "signsUrl": Signature::provider(name, "").signs_url() }))
            .collect();
        let settings = json!({
            "build": build,
            "publicUrl": relay.public_url(),
            "autoChannels": relay.has_auto_channels(),
            "providers": providers,
        });
        Self {
            settings: settings.to_string().replace('<', r"\u003c"),
            etag: format!("\"{build}\""),
        }
    }

    fn page(&self, call: &Call) -> (response::Builder, Bytes) {
        let (relay, name, uri) = (call.relay(), call.route(), &call.head().uri);
        // All addresses are relative, for proxies with a path prefix. A final slash would skew them.
        if let depth @ 2.. = uri.path().matches('/').count() {
            let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
            let location = format!("{}{name}{query}", "../".repeat(depth - 1));
            let head = Response::builder().status(StatusCode::TEMPORARY_REDIRECT);
            return (head.header(LOCATION, location), Bytes::new());
        }
        let is_found =
            name.is_empty() || relay.has_auto_channels() || relay.channel(name).is_some();
        let head = Response::builder()
            .status(if is_found { StatusCode::OK } else { StatusCode::NOT_FOUND })
            .header(CONTENT_TYPE, "text/html; charset=utf-8")
            .header(VARY, "Accept");
        (head, PAGE.replace("{{settings}}", &self.settings).into())
    }

    fn file(&self, call: &Call, path: &str) -> Result<(response::Builder, Bytes), ApiError> {
        let Some((_, text)) = FILES.iter().find(|(known, _)| *known == path) else {
            return Err(ApiError::new(
                StatusCode::NOT_FOUND,
                "no such file; the inspector is at /",
            ));
        };
        let head = Response::builder().header(ETAG, &self.etag);
        // A proxy that compresses makes the tag a weak one.
        let known = call.head().headers.get(IF_NONE_MATCH).and_then(|tags| tags.to_str().ok());
        if known.is_some_and(|tags| tags.contains(&self.etag)) {
            return Ok((head.status(StatusCode::NOT_MODIFIED), Bytes::new()));
        }
        let content_type = match path.rsplit_once('.') {
            Some((_, "css")) => "text/css; charset=utf-8",
            Some((_, "svg")) => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        Ok((head.header(CONTENT_TYPE, content_type), Bytes::from_static(text.as_bytes())))
    }

    fn answer(&self, call: &Call) -> Result<Response<RelayBody>, ApiError> {
        let (head, body) = match call.route().strip_prefix("ui/") {
            Some(path) => self.file(call, path)?,
            None => self.page(call),
        };
        head.header(CONTENT_SECURITY_POLICY, POLICY)
            .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
            .header(REFERRER_POLICY, "no-referrer")
            .header(CACHE_CONTROL, "no-cache")
            .body(body.into())
            .map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))
    }
}

impl Extension for Inspector {
    fn handles(&self, call: &Call) -> bool {
        if !matches!(call.head().method, Method::GET | Method::HEAD) {
            return false;
        }
        let route = call.route();
        let is_page = || {
            route.is_empty()
                || route.parse::<ChannelId>().is_ok()
                || call.relay().channel(route).is_some()
        };
        route.starts_with("ui/")
            || call.accepts("text/html") && !call.accepts("text/event-stream") && is_page()
    }

    fn handle(&self, call: Call, _body: Bytes) -> ExtensionFuture<'_> {
        Box::pin(std::future::ready(self.answer(&call)))
    }
}
