//! One channel for SSE and WebSocket subscribers, in a hyper server of your own.
//!
//! ```sh
//! cargo run -p relay-examples --bin embed-websocket
//! npx wscat --connect 'ws://127.0.0.1:3000/ws/demo?apikey='
//! curl http://127.0.0.1:3000/h/demo -d '{"hello":"world"}'
//! ```

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use relay_core::{ChannelConfig, Relay};
use relay_sse::RelayService;
use relay_ws::WebSockets;
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let relay = Relay::builder().channel(ChannelConfig::new("demo".parse()?)).build().await?;
    let service = RelayService::builder(relay).extension(WebSockets::new()).build()?;

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:3000".into());
    let listener = TcpListener::bind(address).await?;
    println!("listening on http://{}", listener.local_addr()?);
    loop {
        let (socket, peer) = listener.accept().await?;
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .serve_connection(TokioIo::new(socket), service.with_peer(peer));
        // Without this, hyper closes the connection in place of handing it over.
        tokio::spawn(connection.with_upgrades());
    }
}
