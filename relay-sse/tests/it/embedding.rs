//! The service inside someone else's program.

use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Full};
use relay_sse::relay_core::{ChannelConfig, Message};
use relay_sse::{Relay, RelayBody, RelayService};
use tokio::time::{Instant, sleep};

use crate::support::{App, Host};

async fn service() -> RelayService {
    let closed =
        ChannelConfig::new("closed".parse().unwrap()).with_token("a-token-that-only-reads");
    RelayService::new(Relay::builder().channel(closed).build().await.unwrap())
}

async fn chunk(body: &mut RelayBody) -> Option<String> {
    Some(String::from_utf8(body.frame().await?.unwrap().into_data().unwrap().into()).unwrap())
}

#[tokio::test]
async fn it_mounts_under_a_prefix() {
    let app = App::with(Host::Hyper, |relay| relay, |service| service.prefix("api/hooks/")).await;
    let mut stream = app.get("/api/hooks/demo/events?format=request").stream().await;
    app.publish("/api/hooks/h/demo/below", "1").await;
    assert_eq!(stream.json().await["path"], "/below");
    assert_eq!(app.get("/api/hooks/health").send().await.json()["ok"], true);
    for outside in ["/demo", "/api/hooksdemo"] {
        app.post(outside, "1").send().await.refusal(404, "no such route");
    }
}

#[tokio::test(start_paused = true)]
async fn the_pieces_serve_any_path_and_a_waiting_backlog_is_one_chunk() {
    let service = service().await;
    let channel = service.relay().channel("closed").unwrap();
    let mut body =
        service.stream(&channel, Request::get("/mine").body(()).unwrap()).await.into_body();
    assert!(chunk(&mut body).await.unwrap().starts_with(": connected\n\nretry: "));
    for _ in 0..3 {
        let request = Request::post("/also/mine").body(Full::new(Bytes::from("7"))).unwrap();
        assert_eq!(service.ingest(&channel, request).await.status(), 200);
    }
    assert_eq!(chunk(&mut body).await.unwrap().matches("\"payload\":7}\n\n").count(), 3);
    let as_forwarder = Request::get("/mine?role=forwarder").body(()).unwrap();
    assert_eq!(service.stream(&channel, as_forwarder).await.status(), 401);
}

#[tokio::test(start_paused = true)]
async fn a_quiet_stream_beats_every_30_seconds_and_a_forgotten_one_loses_its_slot() {
    let service = service().await;
    let channel = service.relay().channel("closed").unwrap();
    let mut body = service.stream(&channel, Request::new(())).await.into_body();
    let opened = Instant::now();
    chunk(&mut body).await;
    for beat in 1..=5 {
        assert_eq!(chunk(&mut body).await.unwrap(), ": heartbeat\n\n");
        assert_eq!(opened.elapsed().as_secs(), 30 * beat);
    }
    channel.publish(Message::new("never read")).await.unwrap();
    sleep(Duration::from_secs(58)).await;
    assert_eq!(service.relay().stats().subscribers, 1);
    sleep(Duration::from_secs(4)).await;
    assert_eq!(service.relay().stats().subscribers, 0);
}

#[tokio::test]
async fn readers_share_one_encoding() {
    let service = service().await;
    let channel = service.relay().channel("closed").unwrap();
    let mut bodies = Vec::new();
    for _ in 0..2 {
        bodies.push(service.stream(&channel, Request::new(())).await.into_body());
    }
    channel.publish(Message::new("once")).await.unwrap();
    let mut frames = Vec::new();
    for body in &mut bodies {
        chunk(body).await;
        frames.push(body.frame().await.unwrap().unwrap().into_data().unwrap());
    }
    assert_eq!(frames[0].as_ptr(), frames[1].as_ptr());
}
