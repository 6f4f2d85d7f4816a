//! The relay inside an axum app, behind that app's own sign-in.
//!
//! A sender proves itself by its signature, and a reader by the app's session cookie.
//!
//! ```sh
//! WEBHOOK_SECRET=shh cargo run -p relay-examples --bin embed-axum
//! curl -N -b session=demo http://127.0.0.1:3000/orders/live
//! curl http://127.0.0.1:3000/webhooks/orders -d hi \
//!   -H "X-Signature: $(printf hi | openssl dgst -sha256 -hmac shh -r | cut -c1-64)"
//! curl -b session=demo http://127.0.0.1:3000/relay/orders/history
//! ```

use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::COOKIE;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use relay_core::{Channel, ChannelConfig, Relay, Signature};
use relay_sse::RelayService;
use tokio::net::TcpListener;

#[derive(Clone)]
struct App {
    service: RelayService,
    orders: Channel,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let secret = std::env::var("WEBHOOK_SECRET")
        .map_err(|_| "set WEBHOOK_SECRET to the secret that senders sign with")?;
    let signature = Signature::hmac_sha256_hex("X-Signature", secret);
    let relay = Relay::builder().build().await?;
    let orders = relay
        .create_channel(ChannelConfig::new("orders".parse()?).with_signature(signature))
        .await?;
    let service = RelayService::builder(relay.clone()).prefix("/relay").build()?;

    let router = Router::new()
        // One stream on a route of your own, and all of the relay's routes under a prefix.
        .route("/orders/live", get(live))
        .route_service("/relay/{*rest}", service.clone())
        .layer(middleware::from_fn(require_session))
        // Added after the layer, so senders need no session.
        .route("/webhooks/orders", post(receive))
        .with_state(App { service, orders });

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:3000".into());
    let listener = TcpListener::bind(address).await?;
    println!("listening on http://{}", listener.local_addr()?);
    let streams = relay.clone();
    let stop = async move {
        let _ = tokio::signal::ctrl_c().await;
        // axum waits for every response, and a stream never ends by itself.
        streams.end_subscriptions();
    };
    axum::serve(listener, router).with_graceful_shutdown(stop).await?;
    relay.close().await;
    Ok(())
}

async fn receive(State(app): State<App>, request: Request) -> impl IntoResponse {
    app.service.ingest(&app.orders, request).await
}

async fn live(State(app): State<App>, request: Request) -> impl IntoResponse {
    app.service.stream(&app.orders, request).await
}

/// Stands for your app's own sign-in.
async fn require_session(request: Request, next: Next) -> Response {
    let cookies =
        request.headers().get(COOKIE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if cookies.split(';').any(|cookie| cookie.trim() == "session=demo") {
        next.run(request).await
    } else {
        (StatusCode::UNAUTHORIZED, "sign in first\n").into_response()
    }
}
