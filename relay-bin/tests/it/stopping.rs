//! Stopping on a signal, with streams open and a webhook on its way.

use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::{Server, assert_contains, within};

/// A POST whose head the server has read, and whose body of 5 bytes is yet to be sent.
async fn begin_upload(server: &Server) -> TcpStream {
    let mut socket = TcpStream::connect(server.address).await.unwrap();
    let head =
        "POST /demo HTTP/1.1\r\nHost: relay\r\nContent-Length: 5\r\nExpect: 100-continue\r\n\r\n";
    socket.write_all(head.as_bytes()).await.unwrap();
    let mut interim = [0; 25];
    within("the go-ahead", socket.read_exact(&mut interim)).await.unwrap();
    assert_eq!(&interim, b"HTTP/1.1 100 Continue\r\n\r\n");
    socket
}

#[tokio::test]
async fn a_post_in_flight_completes_and_streams_end() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut server = Server::start(&["--channel", "demo"]).await;
        let url_file = server.dir().join("relay-data/url");
        assert_eq!(std::fs::read_to_string(&url_file).unwrap().trim(), server.url(""));
        let mut stream = server.subscribe("/demo/events").await;
        let _silent = TcpStream::connect(server.address).await.unwrap();
        let mut upload = begin_upload(&server).await;

        server.process.signal(signal);
        server.process.stderr.wait_for("stopping").await;
        upload.write_all(b"hello").await.unwrap();
        let mut answer = String::new();
        within("the answer", upload.read_to_string(&mut answer)).await.unwrap();
        assert_contains(&answer, "HTTP/1.1 200");
        drop(upload);

        while stream.try_event().await.is_some() {}
        assert_eq!(server.process.wait().await.code, Some(0));
        assert!(!url_file.exists());

        server.restart().await;
        assert_eq!(
            server.subscribe("/demo/events?since=start").await.event().await["payload"],
            "hello"
        );
    }
}

#[tokio::test]
async fn a_second_signal_does_not_wait() {
    let mut server = Server::start(&["--channel", "demo"]).await;
    let _stalled = begin_upload(&server).await;
    server.process.signal(Signal::INT);
    server.process.stderr.wait_for("stopping").await;
    server.process.signal(Signal::INT);
    let output = server.process.wait().await;
    assert_eq!(output.code, Some(1));
    assert_contains(&output.stderr, "without waiting");
}
