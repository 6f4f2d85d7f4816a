//! The relay as a service in someone else's hyper server, where a stream is an ordinary `Body`.

use std::net::SocketAddr;

use anyhow::Result;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use relay_core::Relay;
use relay_sse::RelayService;
use tokio::net::TcpListener;

use super::ADMIN_KEY;

#[tokio::main]
pub(super) async fn serve(address: SocketAddr) -> Result<()> {
    let relay = Relay::builder().admin_key(ADMIN_KEY).max_subscribers(1 << 20).build().await?;
    let service = RelayService::new(relay);
    let listener = TcpListener::bind(address).await?;
    loop {
        let (socket, peer) = listener.accept().await?;
        socket.set_nodelay(true)?;
        let service = service.with_peer(peer);
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}
