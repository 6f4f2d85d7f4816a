//! HTTP/2 in clear text: the same cap, deadlines and stop as HTTP/1.

use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use relay_sse::relay_core::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::{App, Host, soon};

const SHORT: Duration = Duration::from_millis(400);
/// The preface, and settings that change nothing.
const OPENING: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

struct Client(SendRequest<Full<Bytes>>);

impl Client {
    async fn connect(app: &App) -> Self {
        let socket = TokioIo::new(TcpStream::connect(app.address).await.unwrap());
        let mut builder = Builder::new(TokioExecutor::new());
        let (sender, connection) =
            builder.initial_stream_window_size(65_535).handshake(socket).await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    async fn send(
        &mut self,
        method: &str,
        path: &str,
        body: impl Into<Bytes>,
    ) -> Response<Incoming> {
        let head = Request::builder().method(method).uri(format!("http://relay.test{path}"));
        soon(self.0.send_request(head.body(Full::new(body.into())).unwrap())).await.unwrap()
    }
}

async fn read_until(stream: &mut Response<Incoming>, part: &str) -> String {
    let mut text = String::new();
    while !text.contains(part) {
        let frame = soon(stream.frame()).await.expect("the stream ended").unwrap();
        text += str::from_utf8(frame.data_ref().unwrap()).unwrap();
    }
    text
}

#[tokio::test]
async fn each_stream_of_a_connection_counts_against_the_cap() {
    let app = App::with(Host::Ours, |relay| relay.max_subscribers(2), |service| service).await;
    let mut client = Client::connect(&app).await;
    let mut first = client.send("GET", "/demo/events?format=request", "").await;
    let second = client.send("GET", "/demo/events", "").await;
    assert_eq!(client.send("GET", "/demo/events", "").await.status(), 503);
    drop(second);
    app.until_subscribers(1).await;

    let body = "x".repeat(3 << 20);
    assert_eq!(client.send("PUT", "/h/demo/a?b=%20", body.clone()).await.status(), 200);
    let event = read_until(&mut first, r#""verified""#).await;
    for part in [&body, r#"["host","relay.test"]"#, r#""query":"b=%20""#, r#""ip":"127.0.0.1""#] {
        assert!(event.contains(part));
    }
    let head = client.send("HEAD", "/health", "").await;
    assert_eq!(head.status(), 200);
    assert!(head.collect().await.unwrap().to_bytes().is_empty());
}

#[tokio::test]
async fn a_starved_stream_is_reset_and_its_neighbours_go_on() {
    let app =
        App::with(Host::Ours, |relay| relay, |service| service.stall_timeout(SHORT * 3)).await;
    let id = app.demo().publish(Message::new(vec![b'x'; 2 << 20])).await.unwrap();
    let mut client = Client::connect(&app).await;
    let mut quiet = client.send("GET", "/demo/events", "").await;
    let download = client.send("GET", &format!("/demo/history/{id}/body"), "").await;
    let starved = client.send("GET", "/demo/events?since=start", "").await;
    app.until_subscribers(1).await;
    assert!(soon(download.collect()).await.is_err());
    assert!(soon(starved.collect()).await.is_err());

    client.send("POST", "/demo", "still here").await;
    read_until(&mut quiet, "still here").await;
}

#[tokio::test]
async fn too_much_is_refused_and_the_connection_goes_on() {
    let app = App::with(Host::Ours, |relay| relay, |service| service.max_body(1000)).await;
    let mut client = Client::connect(&app).await;
    assert_eq!(client.send("POST", "/demo", vec![0; 3 << 20]).await.status(), 413);
    let head =
        (0..101).fold(Request::post("http://relay.test/demo"), |head, n| head.header("x-n", n));
    let answer = client.0.send_request(head.body(Full::default()).unwrap()).await;
    assert_eq!(answer.unwrap().status(), 431);
    assert_eq!(client.send("POST", "/demo", "small").await.status(), 200);
}

#[tokio::test]
async fn a_connection_that_asks_nothing_is_closed() {
    let app = App::with(Host::Ours, |relay| relay, |service| service.request_timeout(SHORT)).await;
    let half_a_head = [OPENING, b"\0\0\x01\x01\0\0\0\0\x01\x82"].concat();
    for opening in [&OPENING[..18], OPENING, &half_a_head] {
        let mut answer = Vec::new();
        let closed = async { app.raw(opening).await.read_to_end(&mut answer).await };
        tokio::time::timeout(Duration::from_secs(20), closed).await.unwrap().unwrap();
        assert!(!answer.starts_with(b"HTTP/1.1"));
    }
}

#[tokio::test]
async fn a_preface_after_a_request_is_only_a_bad_request() {
    let app = App::start(Host::Ours).await;
    let mut socket = app.raw([b"GET /health HTTP/1.1\r\n\r\n", OPENING].concat()).await;
    let mut answers = Vec::new();
    soon(socket.read_to_end(&mut answers)).await.unwrap();
    assert!(answers.ends_with(b"}"));
    socket.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_stop_finishes_the_post_in_flight_delivers_it_and_ends_the_stream() {
    let mut app = App::start(Host::Ours).await;
    let mut stream = Client::connect(&app).await.send("GET", "/demo/events", "").await;
    // POST http://a/demo with its body to come, then a ping, whose answer shows that it was read.
    let head = b"\0\0\x0c\x01\x04\0\0\0\x01\x83\x86\x04\x05/demo\x01\x01a";
    let mut upload = app.raw([OPENING, head, b"\0\0\x08\x06\0\0\0\0\0 a ping "].concat()).await;
    let mut seen = Vec::new();
    while memchr::memmem::find(&seen, b" a ping ").is_none() {
        assert_ne!(soon(upload.read_buf(&mut seen)).await.unwrap(), 0);
    }

    app.stop.take();
    soon(async { while TcpStream::connect(app.address).await.is_ok() {} }).await;
    upload.write_all(b"\0\0\x04\0\x01\0\0\0\x01last").await.unwrap();
    read_until(&mut stream, r#""payload":"last""#).await;
    soon(stream.collect()).await.unwrap();
    soon(upload.read_to_end(&mut seen)).await.unwrap();
    assert!(memchr::memmem::find(&seen, br#"{"ok":true"#).is_some());
    soon(app.server).await.unwrap();
}

#[tokio::test]
async fn a_drain_sends_new_streams_to_a_new_connection() {
    let relay = relay_sse::Relay::builder().auto_channels(true).build().await.unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, (stop, stopped)) =
        (listener.local_addr().unwrap(), tokio::sync::oneshot::channel());
    let server = relay_sse::Server::new(relay_sse::RelayService::new(relay.clone()));
    let server =
        server.drain(Duration::from_secs(3600)).serve(listener, async { _ = stopped.await });
    let mut app = App { relay, address, stop: Some(stop), server: tokio::spawn(server) };
    let mut old = Client::connect(&app).await;
    let mut stream = old.send("GET", "/demo/events", "").await;

    app.stop.take();
    let ask = || Request::get("http://relay.test/health").body(Full::default()).unwrap();
    soon(async { while old.0.send_request(ask()).await.is_ok() {} }).await;
    let mut new = Client::connect(&app).await;
    assert_eq!(new.send("GET", "/ready", "").await.status(), 503);
    assert_eq!(new.send("POST", "/demo", "meanwhile").await.status(), 200);
    read_until(&mut stream, "meanwhile").await;
}
