//! What is kept from readers, and that nothing else is.

use std::sync::Arc;

use relay_core::{
    Channel, Delivery, Event, HistoryQuery, MASKED, Message, Relay, SubscribeOptions, Viewer,
};
use serde_json::json;

use crate::support::{channel, create, poll, relay};

async fn stored(channel: &Channel, message: Message) -> Arc<Event> {
    channel.receive(message).await.unwrap();
    channel.history(HistoryQuery::new()).await.unwrap().events.remove(0)
}

fn header(event: &Event, viewer: Viewer, name: &str) -> String {
    let (_, value) = event.view(viewer).headers().find(|(found, _)| *found == name).unwrap();
    String::from_utf8(value.to_vec()).unwrap()
}

#[tokio::test]
async fn the_relays_own_credentials_are_never_stored() {
    let relay = Relay::builder().admin_key("admin/key").read_key("read-key").build().await.unwrap();
    let orders = create(&relay, json!({ "id": "orders", "token": "own-token" })).await.unwrap();
    create(&relay, json!({ "id": "other", "forwardToken": "their-token" })).await.unwrap();
    for credential in ["admin/key", "read-key", "own-token", "their-token"] {
        let query = format!("a=%20+&key={}&token=senders", credential.replace('/', "%2F"));
        let message = Message::new("")
            .with_target("/h/orders", "", &query)
            .with_header("Authorization", format!("bearer  {credential}"))
            .with_header("X-Original-URI", format!("/h/orders?{query}"));
        let event = stored(&orders, message).await;
        assert_eq!(event.message().query(), "a=%20+&key=[MASKED]&token=senders");
        assert!(event.message().headers().iter().all(|(_, value)| value == MASKED.as_bytes()));
        assert_eq!(
            event.view(Viewer::Anonymous).masked().collect::<Vec<_>>(),
            ["?key", "authorization", "x-original-uri"]
        );
    }
}

#[tokio::test]
async fn a_senders_credentials_are_hidden_only_from_anonymous_readers() {
    let orders = channel(json!({ "id": "orders" })).await;
    let event = stored(
        &orders,
        Message::new("").with_header("Authorization", "Basic abc").with_header("Cookie", "s=1"),
    )
    .await;
    assert_eq!(
        [
            header(&event, Viewer::Trusted, "authorization"),
            header(&event, Viewer::Trusted, "cookie")
        ],
        ["Basic abc", "s=1"]
    );
    assert_eq!(
        [
            header(&event, Viewer::Anonymous, "authorization"),
            header(&event, Viewer::Anonymous, "cookie")
        ],
        [MASKED, MASKED]
    );
    assert_eq!(
        (
            event.view(Viewer::Trusted).masked().count(),
            event.view(Viewer::Anonymous).masked().count()
        ),
        (0, 2)
    );
    for (viewer, found) in [(Viewer::Trusted, 1), (Viewer::Anonymous, 0)] {
        assert_eq!(
            orders
                .history(HistoryQuery::new().text("basic ABC", viewer))
                .await
                .unwrap()
                .events
                .len(),
            found
        );
    }
    assert!(!format!("{event:?}").contains("Basic abc"));
}

#[tokio::test]
async fn the_channels_secret_is_masked_in_events_types_replays_and_refusals() {
    let relay = relay().await;
    let signature = json!({ "provider": "gitlab", "secret": "s3cret" });
    let gitlab =
        create(&relay, json!({ "id": "in", "signature": signature, "eventHeader": "X-Copy" }))
            .await
            .unwrap();
    let event = stored(
        &gitlab,
        Message::new("").with_header("X-Gitlab-Token", "s3cret").with_header("X-Copy", "s3cret"),
    )
    .await;
    let replay = gitlab.event(gitlab.replay(event.id()).await.unwrap()).await.unwrap();
    for event in [event, replay] {
        assert_eq!(
            event.view(Viewer::Trusted).masked().collect::<Vec<_>>(),
            ["x-gitlab-token", "x-copy"]
        );
        assert_eq!(
            [header(&event, Viewer::Trusted, "x-gitlab-token").as_str(), event.event_type()],
            [MASKED, MASKED]
        );
    }

    let mut all = relay.subscribe_all(SubscribeOptions::new()).await.unwrap();
    gitlab.receive(Message::new("").with_header("X-Gitlab-Token", "s3creT")).await.unwrap_err();
    let Some(Delivery::Refusal(refusal)) = poll(&mut all) else { panic!("no refusal") };
    assert_eq!(header(refusal.request(), Viewer::Trusted, "x-gitlab-token"), MASKED);
}

#[tokio::test]
async fn metas_verify_token_is_masked_only_where_it_is_the_channels() {
    let handshake = Message::new("").with_method("GET").with_target(
        "/h/in",
        "",
        "hub.mode=subscribe&hub.verify_token=nearly",
    );
    // The app behind a forwarder needs it to answer the handshake itself.
    let plain = channel(json!({ "id": "in" })).await;
    assert_eq!(stored(&plain, handshake.clone()).await.message().query(), handshake.query());

    let relay = relay().await;
    let signature = json!({ "provider": "meta", "secret": "s3cret", "verifyToken": "nearly!" });
    let meta = create(&relay, json!({ "id": "in", "signature": signature })).await.unwrap();
    let mut all = relay.subscribe_all(SubscribeOptions::new()).await.unwrap();
    meta.receive(handshake).await.unwrap_err();
    let Some(Delivery::Refusal(refusal)) = poll(&mut all) else { panic!("no refusal") };
    assert_eq!(refusal.request().message().query(), "hub.mode=subscribe&hub.verify_token=[MASKED]");
}
