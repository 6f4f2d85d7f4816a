//! TLS on the real binary: both versions of HTTP, mistakes in the files, and the reload.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustix::process::Signal;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};

use crate::harness::{Process, Server, assert_contains, within};

const FLAGS: [&str; 5] = [
    "--tls-cert=cert.pem",
    "--tls-key=key.pem",
    "--store=memory",
    "--channel=demo",
    "--auto-channels",
];

struct Identity(rcgen::CertifiedKey<rcgen::KeyPair>);

impl Identity {
    /// A new one, saved as Windows would.
    fn install(dir: &Path) -> Self {
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        for (name, pem) in
            [("cert.pem", made.cert.pem()), ("key.pem", made.signing_key.serialize_pem())]
        {
            std::fs::write(dir.join(name), format!("\u{feff}{}", pem.replace('\n', "\r\n")))
                .unwrap();
        }
        Self(made)
    }

    /// One request by `protocol`; `None` if the server shows another certificate.
    async fn ask(
        &self,
        server: &Server,
        protocol: &str,
        line: &str,
        body: &[u8],
    ) -> Option<Response<Incoming>> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.cert.der().clone()).unwrap();
        #[allow(deprecated, reason = "it is the provider that the relay is built with")]
        let builder =
            ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        let socket = TcpStream::connect(server.address).await.unwrap();
        let connecting =
            TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), socket);
        let stream = within("the handshake", connecting).await.ok()?;
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(protocol.as_bytes()));

        let ((method, path), io) = (line.split_once(' ').unwrap(), TokioIo::new(stream));
        let (head, body) =
            (Request::builder().method(method), Full::new(Bytes::from(body.to_vec())));
        let answer = if protocol == "h2" {
            let (mut sender, connection) =
                http2::handshake(TokioExecutor::new(), io).await.unwrap();
            tokio::spawn(connection);
            let request = head.uri(format!("https://localhost{path}")).body(body);
            within("an answer", sender.send_request(request.unwrap())).await
        } else {
            let (mut sender, connection) = http1::handshake(io).await.unwrap();
            tokio::spawn(connection);
            let request = head.uri(path).header("host", "localhost").body(body);
            within("an answer", sender.send_request(request.unwrap())).await
        };
        Some(answer.unwrap())
    }
}

/// Reads up to the end of an event that ends with `part`, and says how many bytes that was.
async fn read_through(stream: &mut Response<Incoming>, part: &str) -> usize {
    let mut bytes = Vec::new();
    while !bytes.ends_with(format!("{part}\"}}\n\n").as_bytes()) {
        let frame = within("an event", stream.frame()).await.unwrap().unwrap();
        bytes.extend_from_slice(frame.data_ref().unwrap());
    }
    bytes.len()
}

#[tokio::test]
async fn webhooks_and_streams_work_by_both_protocols() {
    let dir = tempfile::tempdir().unwrap();
    let identity = Identity::install(dir.path());
    let mut server = Server::launch(Server::command(dir.path(), &FLAGS)).await;
    assert_contains(&server.process.stdout.text(), "listening on https://127.0.0.1:");
    assert_contains(&server.get("/health").await.expect(400).text(), "https://");

    let mut streams = Vec::new();
    for protocol in ["http/1.1", "h2"] {
        let mut stream = identity.ask(&server, protocol, "GET /demo/events", b"").await.unwrap();
        for body in ["tiny".to_owned(), "x".repeat(3 << 20) + "large"] {
            let sent = identity.ask(&server, protocol, "POST /demo", body.as_bytes()).await;
            assert_eq!(sent.unwrap().status(), 200);
            assert!(read_through(&mut stream, &body[body.len() - 4..]).await > body.len());
        }
        let fresh = identity.ask(&server, protocol, "HEAD /new", b"").await.unwrap();
        assert!(fresh.headers()["location"].as_bytes().starts_with(b"https://localhost/"));
        streams.push(tokio::spawn(stream.collect()));
    }
    assert_eq!(server.process.stop().await.code, Some(0));
    for stream in streams {
        stream.await.unwrap().expect("the stream ends cleanly");
    }
}

#[tokio::test]
async fn sighup_takes_a_new_certificate_keeps_streams_and_refuses_half_a_renewal() {
    let dir = tempfile::tempdir().unwrap();
    let old = Identity::install(dir.path());
    let server = Server::launch(Server::command(dir.path(), &FLAGS)).await;
    let mut stream = old.ask(&server, "http/1.1", "GET /demo/events", b"").await.unwrap();

    Identity::install(dir.path());
    std::fs::write(dir.path().join("key.pem"), old.0.signing_key.serialize_pem()).unwrap();
    server.process.signal(Signal::HUP);
    server
        .process
        .stderr
        .wait_for("kept the old certificate: key.pem: the key does not belong")
        .await;
    assert!(old.ask(&server, "h2", "GET /health", b"").await.is_some());

    let new = Identity::install(dir.path());
    server.process.signal(Signal::HUP);
    server.process.stderr.wait_for("reloaded the certificate").await;
    assert!(old.ask(&server, "h2", "GET /health", b"").await.is_none());
    new.ask(&server, "h2", "POST /demo", b"renewed").await.unwrap();
    read_through(&mut stream, "renewed").await;
}

#[tokio::test]
async fn a_wrong_file_is_named_and_its_text_is_not_shown() {
    let dir = tempfile::tempdir().unwrap();
    let key = Identity::install(dir.path()).0.signing_key.serialize_pem();
    for (chain, key_file, cause) in [
        ("key.pem", "cert.pem", "--tls-cert: key.pem: found no usable certificate"),
        ("cert.pem", "cert.pem", "--tls-key: cert.pem: found no usable private key"),
        ("cert.pem", "absent.pem", "--tls-key: cannot read absent.pem: "),
    ] {
        let mut command =
            Server::command(dir.path(), &["--tls-cert", chain, "--tls-key", key_file]);
        let output = Process::run(&mut command).await;
        assert_eq!(output.code, Some(2));
        assert_contains(&output.stderr, cause);
        assert!(!output.stderr.contains(key.lines().nth(1).unwrap()));
    }
}
