//! What a Rust user writes instead of taking a library: axum's `Sse` over a broadcast channel.
//! It has one channel, and no envelope, history or signatures.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use axum::extract::State;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use futures_util::{Stream, stream};
use tokio::net::TcpListener;
use tokio::sync::broadcast::{self, Sender};

/// More than any workload sends, so that no reader lags and loses events.
const CAPACITY: usize = 1 << 16;

#[tokio::main]
pub(super) async fn serve(address: SocketAddr) -> Result<()> {
    let app = Router::new()
        .route("/{channel}", post(publish))
        .route("/{channel}/events", get(subscribe))
        .with_state(broadcast::channel(CAPACITY).0);
    let listener = TcpListener::bind(address).await?.tap_io(|socket| _ = socket.set_nodelay(true));
    Ok(axum::serve(listener, app).await?)
}

async fn publish(State(sender): State<Sender<Arc<str>>>, body: String) -> &'static str {
    let _ = sender.send(body.into());
    "ok"
}

async fn subscribe(
    State(sender): State<Sender<Arc<str>>>,
) -> Sse<impl Stream<Item = Result<Event, Infallible>>> {
    let events = stream::unfold(sender.subscribe(), |mut receiver| async {
        let body = receiver.recv().await.ok()?;
        Some((Ok(Event::default().data(body)), receiver))
    });
    Sse::new(events).keep_alive(KeepAlive::default())
}
