//! Cursors: where a subscription starts, and what it is told when it cannot.

use std::time::Duration;

use relay_core::{
    Channel, Delivery, End, EventId, GapReason, Message, Relay, Start, SubscribeError,
    SubscribeOptions, Subscription, TypeFilter,
};
use serde_json::json;

use crate::support::{TestStore, channel, config, create, drain, poll, publish, relay};

async fn from(channel: &Channel, start: Start) -> Subscription {
    channel.subscribe(SubscribeOptions::new().start(start)).await.unwrap()
}

#[tokio::test]
async fn a_cursor_that_cannot_be_served_gets_one_gap_and_all_that_is_kept() {
    let orders = channel(json!({ "id": "orders", "maxHistory": 3 })).await;
    let ids = publish(&orders, 5).await;
    let wiped = publish(&channel(json!({ "id": "orders" })).await, 1).await[0];
    let future = format!("{}ffff", &ids[0].to_string()[..32]);
    for (cursor, reason) in [
        (ids[0].to_string(), GapReason::Trimmed),
        (wiped.to_string(), GapReason::Foreign),
        (future, GapReason::Foreign),
        ("rubbish".to_owned(), GapReason::Invalid),
    ] {
        let mut subscription = from(&orders, Start::parse(&cursor)).await;
        let Some(Delivery::Gap(gap)) = poll(&mut subscription) else {
            panic!("no gap for {cursor}")
        };
        assert_eq!((gap.reason(), gap.id()), (reason, ids[1]));
        assert_eq!(drain(&mut subscription), ids[2..]);
    }
    for start in [Start::After(ids[1]), Start::parse(" START ")] {
        assert_eq!(drain(&mut from(&orders, start).await), ids[2..]);
    }
}

#[tokio::test]
async fn other_channels_and_filtered_events_cause_no_gap() {
    let relay = relay().await;
    let quiet = create(&relay, json!({ "id": "quiet", "maxHistory": 1 })).await.unwrap();
    let busy = create(&relay, json!({ "id": "busy", "maxHistory": 1 })).await.unwrap();
    let mut filtered =
        quiet.subscribe(SubscribeOptions::new().types(TypeFilter::parse("rare"))).await.unwrap();
    publish(&quiet, 10).await;
    assert_eq!(drain(&mut filtered), []);
    publish(&busy, 10).await;

    let missed = publish(&quiet, 1).await;
    assert_eq!(drain(&mut from(&quiet, Start::After(filtered.cursor())).await), missed);
}

#[tokio::test]
async fn at_shutdown_a_reader_first_gets_what_was_accepted() {
    let relay = relay().await;
    let orders = relay.create_channel(config("orders")).await.unwrap();
    let mut subscription = from(&orders, Start::Now).await;
    let ids = publish(&orders, 600).await;
    relay.end_subscriptions();
    assert_eq!(drain(&mut subscription), ids);
    assert_eq!(subscription.end_reason(), Some(End::Shutdown));
    assert!(matches!(
        orders.subscribe(SubscribeOptions::new()).await,
        Err(SubscribeError::Shutdown)
    ));
}

const PUBLISHERS: usize = 4;
const EACH: usize = 1500;

/// Reads every event, through a new subscription after every few.
async fn read_with_reconnects(
    relay: Relay,
    mut subscription: Subscription,
    all: bool,
    seed: u64,
) -> Vec<EventId> {
    let (mut random, mut ids) = (fastrand::Rng::with_seed(seed), Vec::new());
    while ids.len() < PUBLISHERS * EACH {
        let Some(Delivery::Event(event)) = subscription.recv().await else {
            panic!("a gap or an end")
        };
        if event.channel().as_str() == "orders" {
            ids.push(event.id());
        }
        if random.u8(..20) == 0 {
            let options = SubscribeOptions::new().start(Start::After(event.id()));
            let orders = relay.channel("orders").unwrap();
            subscription = if all {
                relay.subscribe_all(options).await
            } else {
                orders.subscribe(options).await
            }
            .unwrap();
        }
    }
    ids
}

#[tokio::test(flavor = "multi_thread", worker_threads = 8)]
async fn resuming_while_threads_publish_misses_and_repeats_nothing() {
    for (durable, lag_budget) in [(false, 16 << 20), (false, 0), (true, 4096)] {
        let builder = Relay::builder()
            .store(TestStore::new(durable, 16))
            .lag_budget(lag_budget)
            .default_history(10_000);
        let relay =
            builder.channel(config("orders")).channel(config("noise")).build().await.unwrap();
        let (orders, noise) = (relay.channel("orders").unwrap(), relay.channel("noise").unwrap());
        let mut readers = Vec::new();
        for seed in 0..6 {
            let all = seed % 2 == 0;
            let first = if all {
                relay.subscribe_all(SubscribeOptions::new()).await.unwrap()
            } else {
                from(&orders, Start::Now).await
            };
            readers.push(tokio::spawn(read_with_reconnects(relay.clone(), first, all, seed)));
        }
        let publishers = [(); PUBLISHERS].map(|()| {
            let (orders, noise) = (orders.clone(), noise.clone());
            tokio::spawn(async move {
                let mut ids = Vec::new();
                for _ in 0..EACH {
                    ids.push(orders.publish(Message::new("")).await.unwrap());
                    noise.publish(Message::new("")).await.unwrap();
                    tokio::task::yield_now().await;
                }
                ids
            })
        });
        let mut published = Vec::new();
        for publisher in publishers {
            published.extend(publisher.await.unwrap());
        }
        published.sort_by_key(|id| id.position());
        for reader in readers {
            let read = tokio::time::timeout(Duration::from_secs(60), reader)
                .await
                .expect("a lost wake-up")
                .unwrap();
            assert!(read == published, "durable: {durable}, lag budget: {lag_budget}");
        }
    }
}
