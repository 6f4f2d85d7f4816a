//! A relay on a loopback port, and clients for it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use relay_sse::relay_core::{Channel, ChannelConfig, RelayBuilder};
use relay_sse::{Relay, RelayService, RelayServiceBuilder};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

pub(crate) const ADMIN: &str = "the-admin-key-of-the-tests";
pub(crate) const READ: &str = "the-read-key-of-the-tests";

#[derive(Clone, Copy)]
pub(crate) enum Host {
    Ours,
    Hyper,
}

pub(crate) struct App {
    pub(crate) relay: Relay,
    pub(crate) address: SocketAddr,
    pub(crate) stop: Option<oneshot::Sender<()>>,
    pub(crate) server: JoinHandle<()>,
}

impl App {
    /// A relay with the public channel `demo`.
    pub(crate) async fn start(host: Host) -> Self {
        Self::with(host, |relay| relay, |service| service).await
    }

    pub(crate) async fn with(
        host: Host,
        relay: impl FnOnce(RelayBuilder) -> RelayBuilder,
        service: impl FnOnce(RelayServiceBuilder) -> RelayServiceBuilder,
    ) -> Self {
        let demo = ChannelConfig::new("demo".parse().unwrap()).with_event_header("X-Event");
        let relay = relay(Relay::builder().admin_key(ADMIN).read_key(READ).channel(demo))
            .build()
            .await
            .unwrap();
        let service = service(RelayService::builder(relay.clone())).build().unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, (stop, stopped)) = (listener.local_addr().unwrap(), oneshot::channel());
        let server = match host {
            Host::Ours => {
                tokio::spawn(relay_sse::serve(listener, service, async { _ = stopped.await }))
            }
            Host::Hyper => tokio::spawn(async move {
                while let Ok((socket, peer)) = listener.accept().await {
                    let builder = hyper::server::conn::http1::Builder::new();
                    tokio::spawn(
                        builder.serve_connection(TokioIo::new(socket), service.with_peer(peer)),
                    );
                }
            }),
        };
        Self { relay, address, stop: Some(stop), server }
    }

    pub(crate) fn demo(&self) -> Channel {
        self.relay.channel("demo").unwrap()
    }

    pub(crate) fn request(&self, method: &str, path: &str) -> Call {
        let head =
            Request::builder().method(method).uri(path).header("host", self.address.to_string());
        Call { address: self.address, head, body: Bytes::new() }
    }

    pub(crate) fn get(&self, path: &str) -> Call {
        self.request("GET", path)
    }

    pub(crate) fn post(&self, path: &str, body: impl Into<Bytes>) -> Call {
        self.request("POST", path).body(body)
    }

    /// Posts a webhook that must be accepted, and returns its id.
    pub(crate) async fn publish(&self, path: &str, body: impl Into<Bytes>) -> String {
        self.post(path, body).send().await.id()
    }

    pub(crate) async fn admin(&self, method: &str, path: &str, body: Value) -> Reply {
        self.request(method, &format!("/admin/channels{path}"))
            .bearer(ADMIN)
            .body(body.to_string())
            .send()
            .await
    }

    pub(crate) async fn create(&self, channel: Value) {
        let reply = self.admin("POST", "", channel).await;
        assert_eq!(reply.status, 201, "{}", reply.text());
    }

    /// A connection that has sent exactly `bytes`.
    pub(crate) async fn raw(&self, bytes: impl AsRef<[u8]>) -> TcpStream {
        let mut socket = TcpStream::connect(self.address).await.unwrap();
        socket.write_all(bytes.as_ref()).await.unwrap();
        socket
    }

    pub(crate) async fn until_subscribers(&self, count: usize) {
        until(|| self.relay.stats().subscribers == count).await;
    }
}

pub(crate) struct Call {
    address: SocketAddr,
    head: http::request::Builder,
    body: Bytes,
}

impl Call {
    pub(crate) fn header(self, name: &str, value: impl AsRef<[u8]>) -> Self {
        Self { head: self.head.header(name, value.as_ref()), ..self }
    }

    pub(crate) fn bearer(self, token: &str) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    pub(crate) fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    async fn begin(self) -> Response<Incoming> {
        let socket = TokioIo::new(TcpStream::connect(self.address).await.unwrap());
        let (mut sender, connection) = hyper::client::conn::http1::handshake(socket).await.unwrap();
        tokio::spawn(connection);
        soon(sender.send_request(self.head.body(Full::new(self.body)).unwrap())).await.unwrap()
    }

    pub(crate) async fn send(self) -> Reply {
        let (head, body) = self.begin().await.into_parts();
        Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: soon(body.collect()).await.unwrap().to_bytes(),
        }
    }

    /// Opens a stream, and reads its opening.
    pub(crate) async fn stream(self) -> Events {
        let (head, body) = self.begin().await.into_parts();
        assert_eq!(head.status, 200);
        let mut events =
            Events { headers: head.headers, opening: Frame::default(), body, unread: Vec::new() };
        assert_eq!(events.frame().await.unwrap().raw, ": connected");
        events.opening = events.frame().await.unwrap();
        events
    }
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

impl Reply {
    pub(crate) fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub(crate) fn id(&self) -> String {
        let id = self.json()["id"].as_str().unwrap_or_else(|| panic!("{}", self.text())).to_owned();
        assert_eq!((self.status, self.json()), (200, json!({ "ok": true, "id": id })));
        id
    }

    /// Checks that it is a refusal whose message has `cause`, and returns its `error`.
    #[track_caller]
    pub(crate) fn refusal(&self, status: u16, cause: &str) -> String {
        assert_eq!(
            (self.status, &self.json()["status"]),
            (status, &json!(status)),
            "{}",
            self.text()
        );
        assert!(self.json()["message"].as_str().unwrap().contains(cause), "{}", self.text());
        self.json()["error"].as_str().unwrap().to_owned()
    }
}

pub(crate) struct Events {
    pub(crate) headers: HeaderMap,
    pub(crate) opening: Frame,
    body: Incoming,
    unread: Vec<u8>,
}

#[derive(Debug, Default)]
pub(crate) struct Frame {
    pub(crate) raw: String,
    fields: HashMap<String, String>,
}

impl Events {
    /// `None` at the stream's end.
    pub(crate) async fn frame(&mut self) -> Option<Frame> {
        let mut searched = 0;
        let end = loop {
            if let Some(at) = memchr::memmem::find(&self.unread[searched..], b"\n\n") {
                break searched + at;
            }
            searched = self.unread.len().saturating_sub(1);
            self.unread.extend_from_slice(soon(self.body.frame()).await?.ok()?.data_ref()?);
        };
        let raw = String::from_utf8(self.unread[..end].to_vec()).unwrap();
        self.unread.drain(..end + 2);
        assert!(!raw.contains('\r'));
        let mut fields = HashMap::new();
        for (name, value) in raw.split('\n').map(|line| line.split_once(": ").unwrap()) {
            assert!(fields.insert(name.to_owned(), value.to_owned()).is_none(), "{name} twice");
        }
        Some(Frame { raw, fields })
    }

    /// The next frame that has data.
    pub(crate) async fn event(&mut self) -> Frame {
        loop {
            let frame = self.frame().await.expect("the stream ended");
            if frame.field("data").is_some() {
                return frame;
            }
        }
    }

    pub(crate) async fn json(&mut self) -> Value {
        self.event().await.json()
    }
}

impl Frame {
    pub(crate) fn field(&self, name: &str) -> Option<&str> {
        self.fields.get(name).map(String::as_str)
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(self.field("data").unwrap()).unwrap()
    }
}

/// The exact bytes of an event in the request format.
pub(crate) fn exact_body(event: &Value) -> Vec<u8> {
    let body = event["body"].as_str().unwrap();
    if event["bodyEncoding"] == "base64" { STANDARD.decode(body).unwrap() } else { body.into() }
}

/// Reads a raw connection to its end, as one answer.
pub(crate) async fn last_reply(mut socket: TcpStream) -> Reply {
    let mut text = String::new();
    soon(socket.read_to_string(&mut text)).await.unwrap();
    let (head, body) =
        text.split_once("\r\n\r\n").unwrap_or_else(|| panic!("no answer in {text:?}"));
    Reply {
        status: head[9..12].parse().unwrap(),
        headers: HeaderMap::new(),
        body: body.to_owned().into(),
    }
}

/// Fails the test instead of hanging.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future).await.expect("waited too long")
}

pub(crate) async fn until(condition: impl Fn() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    })
    .await;
}
