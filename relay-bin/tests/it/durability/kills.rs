//! SIGKILL under load.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use crate::harness::{Call, EventStream, Server, within};

const KILLS: u64 = 20;
const SENDERS: u64 = 8;
const STREAM: &str = "/orders/events?format=request&since=";

/// Which sender sent an event, and as which of its events. Each life of the server has new senders.
type Serial = (u64, u64);

/// Bytes that are no text, and now and then many pages of them.
fn body_of((sender, count): Serial) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(sender << 32 | count);
    let longest = if random.u8(..32) == 0 { 100_000 } else { 2000 };
    let mut body = vec![0xff; random.usize(1..longest)];
    random.fill(&mut body[1..]);
    body
}

async fn send_until_killed(
    address: SocketAddr,
    sender: u64,
    acks: UnboundedSender<(String, Serial)>,
) {
    for count in 0.. {
        let call = Call::new(address, "POST", &format!("/h/orders/{sender}/{count}"));
        let Ok(reply) = call.body(body_of((sender, count))).try_send().await else { return };
        let id = reply.expect(200).json()["id"].as_str().unwrap().to_owned();
        acks.send((id, (sender, count))).unwrap();
    }
}

/// The id and the serial of an event whose bytes are what its sender sent.
fn checked(event: &Value) -> (String, Serial) {
    assert_ne!(event["event"], "relay.gap", "{event}");
    let (sender, count) = event["path"].as_str().unwrap()[1..].split_once('/').unwrap();
    let serial = (sender.parse().unwrap(), count.parse().unwrap());
    let body = BASE64_STANDARD.decode(event["body"].as_str().unwrap()).unwrap();
    assert!(body == body_of(serial), "the body of {serial:?} has changed");
    (event["id"].as_str().unwrap().to_owned(), serial)
}

async fn read_until_killed(mut stream: EventStream) -> Vec<(String, Serial)> {
    let mut events = Vec::new();
    while let Some(event) = stream.try_event().await {
        events.push(checked(&event));
    }
    events
}

#[tokio::test]
async fn every_acknowledged_event_survives_sigkill_once_in_order_and_exact() {
    let mut server = Server::start(&["--channel", "orders", "--default-history", "1000000"]).await;
    let mut random = fastrand::Rng::with_seed(20);
    let (mut acknowledged, mut seen_live) = (Vec::new(), Vec::<(String, Serial)>::new());
    for life in 0..KILLS {
        let cursor = seen_live.last().map_or("start", |(id, _)| id);
        let reader =
            tokio::spawn(read_until_killed(server.subscribe(&format!("{STREAM}{cursor}")).await));
        let (acks, mut acked) = unbounded_channel();
        let senders: Vec<_> = (life * SENDERS..(life + 1) * SENDERS)
            .map(|sender| tokio::spawn(send_until_killed(server.address, sender, acks.clone())))
            .collect();
        drop(acks);

        for _ in 0..random.u32(1..100) {
            acknowledged.push(within("an acknowledgement", acked.recv()).await.unwrap());
        }
        // An answer marks the end of a commit, so the kill must not follow it at once.
        tokio::time::sleep(Duration::from_micros(random.u64(..20_000))).await;
        server.process.kill().await;

        for sender in senders {
            sender.await.unwrap();
        }
        acknowledged.extend(std::iter::from_fn(|| acked.try_recv().ok()));
        seen_live.extend(reader.await.unwrap());
        server.restart().await;
    }

    let end = server.publish("orders", "the end").await;
    let (mut stream, mut stored) = (server.subscribe(&format!("{STREAM}start")).await, Vec::new());
    while let Some(event) = Some(stream.event().await).filter(|event| event["id"] != end) {
        stored.push(checked(&event));
    }

    let by_id: HashMap<_, _> = stored.iter().cloned().collect();
    assert_eq!(by_id.len(), stored.len(), "an id was used twice");
    for (id, serial) in &acknowledged {
        assert_eq!(by_id.get(id), Some(serial), "{id} was acknowledged");
    }
    let mut next_counts = HashMap::new();
    for (_, (sender, count)) in &stored {
        assert_eq!(
            next_counts.insert(sender, count + 1).unwrap_or(0),
            *count,
            "the order of sender {sender}"
        );
    }
    let acknowledged: HashSet<_> = acknowledged.iter().map(|(id, _)| id).collect();
    assert!(
        stored.len() - acknowledged.len() <= (KILLS * SENDERS) as usize,
        "more than was in flight"
    );
    assert!(
        !seen_live.is_empty() && stored.starts_with(&seen_live),
        "a subscriber saw another log"
    );
}
