//! Paging, searching, replaying and delivery results.

use std::time::Duration;

use relay_core::{
    Answer, DeliveryResult, HistoryError, HistoryQuery, MASKED, Message, Relay, TypeFilter, Viewer,
};
use serde_json::json;

use crate::support::{TestStore, channel, config, publish};

#[tokio::test]
async fn pages_hold_each_match_once_newest_first() {
    let relay = Relay::builder().store(TestStore::new(false, 4)).build().await.unwrap();
    let (orders, other) = (
        relay.create_channel(config("a")).await.unwrap(),
        relay.create_channel(config("b")).await.unwrap(),
    );
    let mut expected = Vec::new();
    for _ in 0..9 {
        expected
            .insert(0, orders.publish(Message::new("Ärger").with_event_type("a.b")).await.unwrap());
        orders.publish(Message::new("Ärger").with_event_type("c")).await.unwrap();
        orders.publish(Message::new("Freude").with_event_type("a.b")).await.unwrap();
        other.publish(Message::new("Ärger").with_event_type("a.b")).await.unwrap();
    }
    let query =
        HistoryQuery::new().limit(2).types(TypeFilter::parse("a.*")).text("äRG", Viewer::Anonymous);
    let (mut found, mut next) = (Vec::new(), Some(query.clone()));
    while let Some(page) = next {
        let page = orders.history(page).await.unwrap();
        assert!(page.events.len() <= 2);
        found.extend(page.events.iter().map(|event| event.id()));
        next = page.next.map(|id| query.clone().before(id));
    }
    assert_eq!(found, expected);
    assert!(matches!(other.event(expected[0]).await, Err(HistoryError::NotFound)));
    assert!(matches!(other.replay(expected[0]).await, Err(HistoryError::NotFound)));
}

#[tokio::test]
async fn a_replay_is_a_new_event_and_no_duplicate() {
    let orders = channel(json!({ "id": "in", "dedupeHeader": "X-Id" })).await;
    orders
        .receive(Message::new(&b"\xff\0"[..]).with_method("PUT").with_header("x-id", "1"))
        .await
        .unwrap();
    let original = orders.history(HistoryQuery::new()).await.unwrap().events.remove(0);
    let replay = orders.event(orders.replay(original.id()).await.unwrap()).await.unwrap();
    assert_eq!((replay.replay_of(), replay.message().method()), (Some(original.id()), "PUT"));
    assert_eq!(
        (replay.message().headers(), replay.message().body()),
        (original.message().headers(), original.message().body())
    );
}

#[tokio::test]
async fn results_are_bounded_and_go_with_their_event() {
    let orders = channel(json!({ "id": "in", "maxHistory": 1 })).await;
    let id = publish(&orders, 1).await[0];
    for status in 200..210 {
        let answer = Answer::new(status, vec![0; 100_000]).with_header("Set-Cookie", "session=1");
        orders.report_result(id, DeliveryResult::new(Ok(answer), Duration::ZERO)).await.unwrap();
    }
    let results = orders.results(id).await.unwrap();
    let oldest = results[0].outcome().unwrap();
    assert_eq!((results.len(), oldest.status(), oldest.body().len()), (8, 202, 16 * 1024));
    assert!(results[0].is_truncated() && oldest.headers().get_str("set-cookie") == Some(MASKED));
    publish(&orders, 1).await;
    assert_eq!(orders.results(id).await.unwrap(), []);
}
