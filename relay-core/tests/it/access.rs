//! Who may read and forward, and for how long.

use std::time::{Duration, SystemTime};

use relay_core::Permission::{Forward, Read};
use relay_core::{
    AccessError, Authenticator, Channel, ChannelKind, End, Relay, SubscribeError, SubscribeOptions,
    Subscription,
};
use serde_json::json;

use crate::support::{config, create, drain, patch, publish, relay};

async fn keyed_relay() -> Relay {
    Relay::builder().admin_key("admin").read_key("read").public_log(true).build().await.unwrap()
}

async fn subscribe_as(channel: &Channel, credential: Option<&str>) -> Subscription {
    let grant = channel.authorize(credential.map(str::as_bytes), Read).unwrap();
    channel.subscribe(SubscribeOptions::new().grant(grant)).await.unwrap()
}

#[tokio::test]
async fn each_credential_opens_what_it_should() {
    let relay = keyed_relay().await;
    let everyone = ["", "wrong", "token", "forward", "read", "admin"];
    let signature = json!({ "provider": "github", "secret": "wrong" });
    for (settings, readers, forwarders) in [
        (
            json!({ "id": "closed", "token": "token", "forwardToken": "forward" }),
            &everyone[2..],
            &["forward", "admin"][..],
        ),
        (json!({ "id": "other", "token": "another" }), &["read", "admin"], &["admin"]),
        (json!({ "id": "signed", "signature": signature }), &everyone, &["admin"]),
        (json!({ "id": "open" }), &everyone, &everyone),
    ] {
        let channel = create(&relay, settings).await.unwrap();
        for (permission, expected) in [(Read, readers), (Forward, forwarders)] {
            let is_let_in = |who: &&str| {
                channel
                    .authorize(Some(who.as_bytes()).filter(|who| !who.is_empty()), permission)
                    .is_ok()
            };
            assert_eq!(
                everyone.into_iter().filter(is_let_in).collect::<Vec<_>>(),
                expected,
                "{channel:?} {permission:?}"
            );
        }
    }
    assert!(relay.channel("open").unwrap().authorize(Some(b"token"), Read).unwrap().is_anonymous());
    assert!(matches!(
        relay.channel("closed").unwrap().authorize(Some(b"token"), Forward),
        Err(AccessError::ReadOnly(_))
    ));
    assert_eq!(
        everyone.map(|who| relay.authorize_admin(Some(who.as_bytes())).is_ok()),
        [false, false, false, false, false, true]
    );
    assert_eq!(
        everyone.map(|who| relay.authorize_all(Some(who.as_bytes())).is_ok()),
        [false, false, false, false, true, true]
    );
}

#[tokio::test]
async fn a_relay_without_keys_is_closed() {
    let relay = relay().await;
    for credential in [None, Some(&b""[..]), Some(b"guess")] {
        assert!(matches!(relay.authorize_admin(credential), Err(AccessError::NoKey(_))));
        assert!(matches!(relay.authorize_all(credential), Err(AccessError::NoKey(_))));
    }
}

#[tokio::test]
async fn a_changed_token_ends_only_the_streams_that_relied_on_it() {
    let relay = keyed_relay().await;
    let orders = create(&relay, json!({ "id": "orders" })).await.unwrap();
    let mut by_admin = subscribe_as(&orders, Some("admin")).await;
    for (credential, token) in [(None, "first"), (Some("first"), "second")] {
        let grant = orders.authorize(credential.map(str::as_bytes), Read).unwrap();
        let before = subscribe_as(&orders, credential).await;
        patch(&relay, "orders", json!({ "token": token })).await;
        let after = orders.subscribe(SubscribeOptions::new().grant(grant)).await.unwrap();
        let ids = publish(&orders, 1).await;
        for mut revoked in [before, after] {
            assert_eq!((drain(&mut revoked), revoked.end_reason()), (vec![], Some(End::Revoked)));
        }
        assert_eq!(drain(&mut by_admin), ids);
    }
    let mut by_token = subscribe_as(&orders, Some("second")).await;
    patch(&relay, "orders", json!({ "maxHistory": 5 })).await;
    let ids = publish(&orders, 1).await;
    assert_eq!(drain(&mut by_token), ids);
    orders.delete().await.unwrap();
    assert_eq!((drain(&mut by_token), by_token.end_reason()), (vec![], Some(End::Deleted)));
}

#[tokio::test]
async fn the_public_log_has_only_declared_channels_without_a_token() {
    let relay = keyed_relay().await;
    let mut public = relay
        .subscribe_all(SubscribeOptions::new().grant(relay.authorize_all(None).unwrap()))
        .await
        .unwrap();
    for (config, kind) in [
        (config("closed").with_token("token"), ChannelKind::Declared),
        (config("automatic"), ChannelKind::Automatic),
        (config("tunnel"), ChannelKind::Tunnel { owner: None }),
    ] {
        let hidden = relay.create_channel_as(config, kind).await.unwrap();
        publish(&hidden, 1).await;
        hidden.report_refusal(relay_core::Message::new(""), 413, "too large");
    }
    let open = relay.create_channel(config("open")).await.unwrap();
    let ids = publish(&open, 1).await;
    assert_eq!(drain(&mut public), ids);

    patch(&relay, "open", json!({ "token": "now-closed" })).await;
    publish(&open, 1).await;
    assert_eq!(drain(&mut public), []);
}

struct HourPass;

impl Authenticator for HourPass {
    fn forwards_until(&self, credential: &[u8], _: &Channel) -> Option<SystemTime> {
        self.recognizes(credential).then(|| SystemTime::now() + Duration::from_secs(3600))
    }

    fn recognizes(&self, credential: &[u8]) -> bool {
        credential == b"pass"
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_ends_when_its_credential_expires() {
    let relay = Relay::builder().authenticator(HourPass).build().await.unwrap();
    let orders = relay.create_channel(config("orders").with_token("token")).await.unwrap();
    assert!(orders.authorize(Some(b"other"), Read).is_err());
    let mut subscription = subscribe_as(&orders, Some("pass")).await;
    assert!(tokio::time::timeout(Duration::from_secs(3500), subscription.recv()).await.is_err());
    assert!(subscription.recv().await.is_none());
    assert_eq!(subscription.end_reason(), Some(End::Revoked));
}

#[tokio::test]
async fn a_changed_token_ends_a_stream_that_was_vouched_for() {
    let relay = Relay::builder().authenticator(HourPass).build().await.unwrap();
    let orders = relay.create_channel(config("orders").with_token("token")).await.unwrap();
    let mut subscription = subscribe_as(&orders, Some("pass")).await;
    patch(&relay, "orders", json!({ "maxHistory": 5 })).await;
    let ids = publish(&orders, 1).await;
    assert_eq!(drain(&mut subscription), ids);

    patch(&relay, "orders", json!({ "token": "another" })).await;
    publish(&orders, 1).await;
    assert_eq!((drain(&mut subscription), subscription.end_reason()), (vec![], Some(End::Revoked)));
}

#[tokio::test]
async fn a_grant_opens_only_what_it_was_given_for() {
    let relay = keyed_relay().await;
    let own = create(&relay, json!({ "id": "own", "token": "token" })).await.unwrap();
    let other = create(&relay, json!({ "id": "other", "token": "another" })).await.unwrap();
    let with = |grant| SubscribeOptions::new().grant(grant);
    let by_token = with(own.authorize(Some(b"token"), Read).unwrap());
    for refused in [
        relay.subscribe_all(by_token.clone()).await,
        other.subscribe(by_token.clone()).await,
        own.subscribe(by_token.forwarder(true)).await,
        own.subscribe(with(relay.authorize_all(None).unwrap())).await,
    ] {
        assert!(matches!(refused, Err(SubscribeError::NotAllowed)));
    }
    own.subscribe(with(relay.authorize_all(Some(b"read")).unwrap())).await.unwrap();
}
