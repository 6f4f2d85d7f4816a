//! The smallest embedding: the relay's routes in a hyper server of your own.
//!
//! ```sh
//! cargo run -p relay-examples --bin embed-hyper
//! curl -N http://127.0.0.1:3000/demo/events
//! curl http://127.0.0.1:3000/h/demo -d '{"hello":"world"}'
//! ```

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use relay_core::{ChannelConfig, Relay};
use relay_sse::RelayService;
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let relay = Relay::builder().channel(ChannelConfig::new("demo".parse()?)).build().await?;
    let service = RelayService::new(relay);

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:3000".into());
    let listener = TcpListener::bind(address).await?;
    println!("listening on http://{}", listener.local_addr()?);
    loop {
        let (socket, peer) = listener.accept().await?;
        // With a timer, hyper closes a connection that never sends its request.
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new());
        tokio::spawn(http.serve_connection(TokioIo::new(socket), service.with_peer(peer)));
    }
}
