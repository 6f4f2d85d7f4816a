//! `/metrics` and `/openapi.json`.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, Response, StatusCode};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use relay_sse::{ApiError, Call, Extension, ExtensionFuture, RelayBody, RelayService};

const OPENAPI: &str = include_str!("openapi.json");
const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) struct Operations;

impl Extension for Operations {
    fn handles(&self, call: &Call) -> bool {
        matches!(call.route(), "metrics" | "openapi.json") && call.head().method != Method::OPTIONS
    }

    fn handle(&self, call: Call, _body: Bytes) -> ExtensionFuture<'_> {
        Box::pin(std::future::ready(answer(&call)))
    }

    fn allows_cross_origin(&self, call: &Call) -> bool {
        call.route() != "metrics"
    }
}

fn answer(call: &Call) -> Result<Response<RelayBody>, ApiError> {
    if !matches!(call.head().method, Method::GET | Method::HEAD) {
        let refusal = ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes GET");
        return Err(refusal.with_header(ALLOW, HeaderValue::from_static("GET")));
    }
    let (media_type, body) = match call.route() {
        "metrics" => (OPENMETRICS, metrics(call)?.into()),
        _ => ("application/json", Bytes::from(OPENAPI)),
    };
    let mut response = Response::new(body.into());
    response.headers_mut().extend([
        (CONTENT_TYPE, HeaderValue::from_static(media_type)),
        (CACHE_CONTROL, HeaderValue::from_static("no-store")),
    ]);
    Ok(response)
}

fn metrics(call: &Call) -> Result<String, ApiError> {
    // A public log stream shows some channels, and these figures are of all.
    if call.authorize_all()?.is_anonymous() {
        let message =
            "this needs the read key or the admin key; send it as `Authorization: Bearer …`";
        let refusal = ApiError::new(StatusCode::UNAUTHORIZED, message);
        return Err(refusal.with_header(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")));
    }
    let (mut registry, mut page) = (Registry::with_prefix("relay"), String::new());
    registry.register_collector(Box::new(Figures(call.service().clone())));
    text::encode(&mut page, &registry)
        .map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(page)
}

#[derive(Debug)]
struct Figures(RelayService);

impl Collector for Figures {
    fn encode(&self, mut page: DescriptorEncoder<'_>) -> fmt::Result {
        let (relay, refusals) = (self.0.relay(), self.0.refusals());
        let stats = relay.stats();
        for (name, help, count) in [
            ("events_accepted", "Events stored.", stats.accepted),
            ("events_delivered", "Events handed to subscribers.", stats.delivered),
            ("gaps", "Times that a subscriber was told it had missed events.", stats.gaps),
        ] {
            let metric = page.encode_descriptor(name, help, None, MetricType::Counter)?;
            ConstCounter::new(count).encode(metric)?;
        }

        let clients = vec![
            ("credential", refusals.wrong_credentials()),
            ("auth_failure_limit", refusals.held_credentials()),
            ("subscriber_limit", stats.turned_away),
        ];
        for (name, help, reasons) in [
            ("webhooks_refused", "Webhooks that were not stored.", refusals.webhooks().collect()),
            ("clients_refused", "Other requests that were turned away.", clients),
        ] {
            let mut family = page.encode_descriptor(name, help, None, MetricType::Counter)?;
            for (reason, count) in reasons {
                ConstCounter::new(count).encode(family.encode_family(&[("reason", reason)])?)?;
            }
        }

        let is_ready = stats.store.ready && !relay.is_draining();
        for (name, help, value) in [
            ("subscribers", "Subscribers of all transports.", stats.subscribers as i64),
            ("channels", "Channels of all kinds.", relay.channels().len() as i64),
            ("store_bytes", "Roughly how much the store holds.", stats.store.bytes as i64),
            ("ready", "1 if /ready succeeds.", is_ready.into()),
        ] {
            let metric = page.encode_descriptor(name, help, None, MetricType::Gauge)?;
            ConstGauge::new(value).encode(metric)?;
        }

        let seconds = |end: Option<Duration>| end.map_or(f64::INFINITY, |end| end.as_secs_f64());
        let buckets: Vec<_> =
            stats.store_latency.buckets().map(|(end, count)| (seconds(end), count)).collect();
        let help = "Time to store an event, with its wait and its sync.";
        page.encode_descriptor("store_append_seconds", help, None, MetricType::Histogram)?
            .encode_histogram::<NoLabelSet>(
                stats.store_latency.total().as_secs_f64(),
                buckets.iter().map(|(_, count)| count).sum(),
                &buckets,
                None,
            )
    }
}
