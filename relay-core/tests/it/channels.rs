//! The life of a channel, and how it names events and answers senders.

use std::time::Duration;

use relay_core::{
    Answer, ChannelError, ChannelId, ChannelKind, Delivery, DeliveryResult, Message, PublishError,
    Received, Relay, SubscribeOptions,
};
use serde_json::json;

use crate::support::{channel, config, create, patch, publish, relay};

#[tokio::test]
async fn a_handle_never_stands_for_a_later_channel_of_its_name() {
    let relay = relay().await;
    let old = relay.create_channel(config("orders")).await.unwrap();
    assert!(matches!(relay.create_channel(config("orders")).await, Err(ChannelError::Exists(_))));
    let id = publish(&old, 1).await[0];
    old.delete().await.unwrap();
    assert!(matches!(relay.resolve_channel("orders").await, Err(ChannelError::NotFound(_))));

    let new = relay.create_channel(config("orders")).await.unwrap();
    assert!(matches!(old.publish(Message::new("")).await, Err(PublishError::Deleted)));
    assert!(new.event(id).await.is_err());
    old.delete().await.unwrap();
    assert!(relay.channel("orders").is_some());
}

#[tokio::test]
async fn automatic_channels_are_capped_and_never_take_a_protected_name() {
    let relay = Relay::builder().auto_channels(true).max_auto_channels(2).build().await.unwrap();
    let once_closed = create(&relay, json!({ "id": "closed", "token": "token" })).await.unwrap();
    patch(&relay, "closed", json!({ "token": null })).await;
    once_closed.delete().await.unwrap();
    for sealed in ["closed", ChannelId::mint().unwrap().as_str()] {
        assert!(
            matches!(relay.resolve_channel(sealed).await, Err(ChannelError::Sealed(_))),
            "{sealed}"
        );
    }
    assert!(matches!(relay.resolve_channel("admin").await, Err(ChannelError::InvalidId(_))));

    for name in ["a", "b", "a"] {
        assert_eq!(relay.resolve_channel(name).await.unwrap().kind(), ChannelKind::Automatic);
    }
    assert!(matches!(relay.resolve_channel("c").await, Err(ChannelError::TooMany(2))));
    patch(&relay, "a", json!({})).await;
    assert_eq!(relay.channel("a").unwrap().kind(), ChannelKind::Declared);
    relay.resolve_channel("c").await.unwrap();
    relay.create_channel(config("closed")).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_idle_automatic_channel_expires_unless_it_is_read() {
    let builder = Relay::builder().auto_channels(true).auto_channel_idle(Duration::ZERO);
    let relay = builder.channel(config("declared")).build().await.unwrap();
    let _reader = relay
        .resolve_channel("read")
        .await
        .unwrap()
        .subscribe(SubscribeOptions::new())
        .await
        .unwrap();
    relay.resolve_channel("idle").await.unwrap();
    let expiry = async {
        while relay.channel("idle").is_some() {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(100_000), expiry).await.unwrap();
    assert_eq!(
        relay.channels().iter().map(|channel| channel.id().to_string()).collect::<Vec<_>>(),
        ["declared", "read"]
    );
}

#[tokio::test]
async fn the_type_comes_from_the_header_then_the_path_then_the_provider() {
    let signature = json!({ "provider": "stripe", "secret": "whsec_x" });
    let orders = channel(
        json!({ "id": "in", "eventHeader": "X-Type", "eventPath": "/a/0", "signature": signature }),
    )
    .await;
    let both = r#"{"a":["by path"],"type":"by provider"}"#;
    for (message, expected) in [
        (Message::new(both).with_header("x-type", "by header"), "by header"),
        (Message::new(both).with_header("x-type", ""), "by path"),
        (Message::new(format!("\u{feff}{both}")), "by path"),
        (Message::new(r#"{"a":[""],"type":"by provider"}"#), "by provider"),
        (Message::new("not JSON"), "message"),
    ] {
        let Ok(Received::Stored(id)) = orders.receive(orders.sign(message).unwrap()).await else {
            panic!("{expected}")
        };
        assert_eq!(orders.event(id).await.unwrap().event_type(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_sender_waits_for_a_forwarder_only_if_there_is_one_and_not_for_ever() {
    let orders =
        channel(json!({ "id": "in", "forwardToken": "forward", "respond": "forwarder" })).await;
    let _reader = orders.subscribe(SubscribeOptions::new()).await.unwrap();
    assert!(matches!(orders.receive(Message::new("")).await, Ok(Received::Unattended(_))));

    let mut forwarder = orders.subscribe(SubscribeOptions::new().forwarder(true)).await.unwrap();
    let result = DeliveryResult::new(Ok(Answer::new(418, "tea")), Duration::ZERO);
    let forward = async {
        let Some(Delivery::Event(event)) = forwarder.recv().await else { panic!("no event") };
        orders.report_result(event.id(), result.clone()).await.unwrap();
    };
    let (received, ()) = tokio::join!(orders.receive(Message::new("")), forward);
    assert!(matches!(received, Ok(Received::Forwarded(_, answer)) if answer == result));
    assert!(matches!(orders.receive(Message::new("")).await, Ok(Received::Unanswered(_))));
}
