//! Opens a connection: straight, or through the proxy that the environment names.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_core::future::BoxFuture;
use http::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use tokio::net::{TcpStream, lookup_host};
use tower_service::Service;

use super::Failure;
use crate::address::{is_localhost, is_loopback};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
pub(super) struct Dialer {
    tcp: HttpConnector<Resolver>,
    tls: Arc<ClientConfig>,
    proxies: Arc<Matcher>,
}

impl Dialer {
    pub(super) fn new(tls: Arc<ClientConfig>) -> Self {
        let mut tcp = HttpConnector::new_with_resolver(Resolver);
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        // Shared out among a name's addresses, so that a dead one leaves time for the next.
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        Self { tcp, tls, proxies: Arc::new(Matcher::from_env()) }
    }

    pub(super) fn proxy_for(&self, uri: &Uri) -> Option<Intercept> {
        self.proxies.intercept(uri).filter(|_| !uri.host().is_some_and(is_loopback))
    }

    async fn dial(mut self, uri: Uri) -> Result<Link, BoxError> {
        let Some(proxy) = self.proxy_for(&uri) else {
            return Ok(Link {
                io: MaybeHttpsStream::Http(self.tcp.call(uri).await?),
                to_proxy: false,
            });
        };
        let link = tokio::time::timeout(2 * CONNECT_TIMEOUT, self.through(&proxy, uri)).await;
        link.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(|error| {
            format!("the proxy at {} failed: {}", proxy.uri(), Failure::of(&*error)).into()
        })
    }

    async fn through(self, proxy: &Intercept, uri: Uri) -> Result<Link, BoxError> {
        if !matches!(proxy.uri().scheme_str(), Some("http" | "https")) {
            return Err(
                "only HTTP proxies are supported; unset its variable, or set NO_PROXY".into()
            );
        }
        let mut connector = HttpsConnector::from((self.tcp, self.tls));
        if uri.scheme_str() == Some("http") {
            return Ok(Link { io: connector.call(proxy.uri().clone()).await?, to_proxy: true });
        }
        let tunnel = Tunnel::new(proxy.uri().clone(), connector);
        let mut tunnel = proxy.basic_auth().cloned().into_iter().fold(tunnel, Tunnel::with_auth);
        Ok(Link { io: tunnel.call(uri).await?, to_proxy: false })
    }
}

impl Service<Uri> for Dialer {
    type Response = Link;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Link, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        Box::pin(self.clone().dial(uri))
    }
}

/// Gives `localhost` both of its addresses, whatever the hosts file says: an app may listen on either.
#[derive(Clone)]
struct Resolver;

impl Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        Box::pin(async move {
            let addresses = if is_localhost(name.as_str()) {
                vec![(Ipv4Addr::LOCALHOST, 0).into(), (Ipv6Addr::LOCALHOST, 0).into()]
            } else {
                lookup_host((name.as_str(), 0)).await?.collect()
            };
            Ok(addresses.into_iter())
        })
    }
}

/// A connection that knows whether its requests must name their whole address, as to a proxy.
pub(super) struct Link {
    io: MaybeHttpsStream<TokioIo<TcpStream>>,
    to_proxy: bool,
}

impl Connection for Link {
    fn connected(&self) -> Connected {
        self.io.connected().proxy(self.to_proxy)
    }
}

impl Read for Link {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl Write for Link {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
