//! The cap on subscribers, slow and stalled readers, and limits by count, bytes and age.

use std::time::Duration;

use relay_core::store::MemoryStore;
use relay_core::{
    Channel, Delivery, End, HistoryQuery, Message, Relay, Start, SubscribeError, SubscribeOptions,
};
use serde_json::json;
use tokio::time::sleep;

use crate::support::{TestStore, channel, config, create, drain, poll, publish};

const MINUTE: Duration = Duration::from_secs(60);

async fn kept(channel: &Channel) -> usize {
    channel.history(HistoryQuery::new().limit(1000)).await.unwrap().events.len()
}

#[tokio::test]
async fn the_cap_counts_all_subscribers_and_a_drop_frees_a_place() {
    let relay = Relay::builder().channel(config("a")).build().await.unwrap();
    let a = relay.channel("a").unwrap();
    let mut held = vec![relay.subscribe_all(SubscribeOptions::new()).await.unwrap()];
    while let Ok(subscription) = a.subscribe(SubscribeOptions::new()).await {
        held.push(subscription);
    }
    assert_eq!((held.len(), relay.stats().subscribers), (100, 100));
    assert!(matches!(
        relay.subscribe_all(SubscribeOptions::new()).await,
        Err(SubscribeError::Full)
    ));
    held.pop();
    assert!(a.subscribe(SubscribeOptions::new()).await.is_ok());
}

#[tokio::test]
async fn a_connected_reader_loses_nothing_of_a_burst() {
    let orders = channel(json!({ "id": "orders", "maxHistory": 0 })).await;
    let mut subscription = orders.subscribe(SubscribeOptions::new()).await.unwrap();
    let ids = publish(&orders, 5000).await;
    assert_eq!(drain(&mut subscription), ids);
    assert_eq!(kept(&orders).await, 0);
}

#[tokio::test]
async fn a_reader_past_its_budget_gets_a_gap_and_holds_up_nobody() {
    let relay = Relay::builder().lag_budget(1 << 20).default_history(0).build().await.unwrap();
    let orders = relay.create_channel(config("orders")).await.unwrap();
    let mut slow = orders.subscribe(SubscribeOptions::new()).await.unwrap();
    let mut quick = orders.subscribe(SubscribeOptions::new()).await.unwrap();
    let body = bytes::Bytes::from(vec![0; 2 << 20]);
    for _ in 0..5 {
        let id = orders.publish(Message::new(body.clone())).await.unwrap();
        assert_eq!(drain(&mut quick), [id]);
    }
    assert!(body.is_unique(), "the slow reader still holds an event");
    assert!(matches!(poll(&mut slow), Some(Delivery::Gap(_))));
    let later = publish(&orders, 2).await;
    assert_eq!(drain(&mut slow), later);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_reader_loses_its_place_and_what_it_pinned_without_being_polled() {
    let relay = Relay::builder().max_subscribers(1).default_history(0).build().await.unwrap();
    let orders = relay.create_channel(config("orders")).await.unwrap();
    let mut stalled = orders
        .subscribe(SubscribeOptions::new().stall_timeout(MINUTE).forwarder(true))
        .await
        .unwrap();
    assert!(poll(&mut stalled).is_none());
    let body = bytes::Bytes::from(vec![0; 100]);
    orders.publish(Message::new(body.clone())).await.unwrap();

    sleep(MINUTE - Duration::from_secs(1)).await;
    assert_eq!((relay.stats().subscribers, orders.subscribers(), body.is_unique()), (1, 1, false));
    sleep(Duration::from_secs(3)).await;
    assert_eq!((relay.stats().subscribers, orders.subscribers(), body.is_unique()), (0, 0, true));

    let _next = orders.subscribe(SubscribeOptions::new()).await.unwrap();
    assert!(stalled.recv().await.is_none());
    assert_eq!(stalled.end_reason(), Some(End::Stalled));
    drop(stalled);
    assert_eq!((relay.stats().subscribers, orders.subscribers()), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn idle_and_slow_readers_are_not_stalled() {
    let orders = channel(json!({ "id": "orders" })).await;
    let mut subscription =
        orders.subscribe(SubscribeOptions::new().stall_timeout(MINUTE)).await.unwrap();
    assert!(tokio::time::timeout(10 * MINUTE, subscription.recv()).await.is_err());
    for id in publish(&orders, 5).await {
        sleep(MINUTE / 2).await;
        assert!(
            matches!(subscription.recv().await, Some(Delivery::Event(event)) if event.id() == id)
        );
    }
    assert!(poll(&mut subscription).is_none() && subscription.end_reason().is_none());
}

#[tokio::test(start_paused = true)]
async fn events_expire_by_their_channels_age_or_the_relays() {
    let relay = Relay::builder()
        .store(TestStore::new(false, 256))
        .default_max_age(10 * MINUTE)
        .build()
        .await
        .unwrap();
    let brief = create(&relay, json!({ "id": "brief", "maxAge": "2m" })).await.unwrap();
    let usual = create(&relay, json!({ "id": "usual" })).await.unwrap();
    let ids = publish(&brief, 2).await;
    publish(&usual, 2).await;
    for (minutes, expected) in [(1, (2, 2)), (2, (0, 2)), (8, (0, 0))] {
        sleep(minutes * MINUTE).await;
        assert_eq!((kept(&brief).await, kept(&usual).await), expected);
    }
    assert_eq!(relay.stats().store.bytes, 0);
    for (cursor, is_gap) in [(ids[0], true), (ids[1], false)] {
        let mut resumed =
            brief.subscribe(SubscribeOptions::new().start(Start::After(cursor))).await.unwrap();
        assert_eq!(matches!(poll(&mut resumed), Some(Delivery::Gap(_))), is_gap);
    }
}

#[tokio::test]
async fn a_flood_is_trimmed_before_a_quiet_channel() {
    let store = MemoryStore::new().max_channel_bytes(70_000).max_total_bytes(100_000);
    let relay = Relay::builder().store(store).default_history(1000).build().await.unwrap();
    let quiet = relay.create_channel(config("quiet")).await.unwrap();
    publish(&quiet, 10).await;
    for (name, most) in [("flood", 74_000), ("deluge", 100_000)] {
        let flood = relay.create_channel(config(name)).await.unwrap();
        publish(&flood, 1000).await;
        assert!((60_000..=most).contains(&relay.stats().store.bytes), "{:?}", relay.stats());
        assert!(kept(&flood).await > 100);
    }
    assert_eq!(kept(&quiet).await, 10);
}

#[tokio::test]
async fn a_flood_of_refusals_keeps_no_event_from_a_slow_reader() {
    let relay = Relay::builder().channel(config("in")).build().await.unwrap();
    let channel = relay.channel("in").unwrap();
    let refuse = || channel.report_refusal(Message::new(""), 401, "forged");
    let mut all = relay.subscribe_all(SubscribeOptions::new()).await.unwrap();

    refuse();
    publish(&channel, 1).await;
    refuse();
    assert!(matches!(poll(&mut all), Some(Delivery::Refusal(_))));
    assert!(matches!(poll(&mut all), Some(Delivery::Event(_))));
    assert!(!all.is_caught_up());
    assert!(matches!(poll(&mut all), Some(Delivery::Refusal(_))));

    (0..1000).for_each(|_| refuse());
    let id = publish(&channel, 1).await[0];
    for _ in 0..256 {
        (0..2).for_each(|_| refuse());
        if let Some(Delivery::Event(event)) = all.recv().await {
            return assert_eq!(event.id(), id);
        }
    }
    panic!("the event never came");
}
