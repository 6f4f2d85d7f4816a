//! A channel's JSON form.

use relay_core::{ChannelConfig, ChannelError};
use serde_json::{Value, json};

use crate::support::{create, relay};

fn full() -> ChannelConfig {
    let signature = json!({ "provider": "Meta", "secret": ["s3cret-1", "s3cret-2"], "verifyToken": "s3cret-3" });
    let json = json!({
        "id": " orders ", "token": "s3cret-4", "forwardToken": "s3cret-5", "signature": signature,
        "maxHistory": 0, "maxAge": "2h", "eventPath": "/type", "respond": { "status": 201, "body": { "a": 1 } },
    });
    ChannelConfig::from_json(json).unwrap()
}

#[test]
fn what_is_shown_has_no_secret_and_can_be_sent_back() {
    let shown = Value::from(full().to_redacted_json());
    let expected = json!({
        "id": "orders", "token": "***", "forwardToken": "***", "signature": { "provider": "meta", "verifyToken": "***" },
        "maxHistory": 0, "maxAge": 7200, "eventPath": "/type",
        "respond": { "status": 201, "headers": { "content-type": "application/json" }, "body": r#"{"a":1}"# },
    });
    assert_eq!(shown, expected);
    assert_eq!(full().patched(shown), Ok(full()));
    assert!(!format!("{:?}", full()).contains("s3cret"));
}

#[test]
fn a_patch_merges_removes_and_replaces() {
    let signature_after =
        |patch: Value| full().patched(json!({ "signature": patch })).unwrap().signature().cloned();
    let meta =
        |secret| relay_core::Signature::provider("meta", secret).with_verify_token("s3cret-3");
    assert_eq!(signature_after(json!({ "secret": "new" })), Some(meta("new")));
    assert_eq!(signature_after(json!({ "provider": "Meta", "secret": "new" })), Some(meta("new")));
    assert_eq!(
        signature_after(json!({ "provider": "github", "secret": "new" })),
        Some(relay_core::Signature::provider("github", "new"))
    );
    assert_eq!(signature_after(Value::Null), None);
    assert_eq!(full().patched(json!({ "token": null })).unwrap().token(), None);
    assert_eq!(full().patched(json!({ "id": "other" })).unwrap_err().field(), "id");
}

#[test]
fn a_tolerance_below_a_second_does_not_turn_the_window_off() {
    let json = json!({ "id": "in", "signature": { "provider": "stripe", "secret": "whsec_x", "tolerance": "500ms" } });
    assert_eq!(
        ChannelConfig::from_json(json).unwrap().to_redacted_json()["signature"]["tolerance"],
        1
    );
}

#[tokio::test]
async fn a_wrong_field_is_named_and_its_value_is_not_repeated() {
    let relay = relay().await;
    for (field, value, at_fault) in [
        ("id", json!("admin"), "id"),
        ("id", json!("a/s3cret"), "id"),
        ("id", Value::Null, "id"),
        ("token", json!(["s3cret"]), "token"),
        ("token", json!("s3cret\n"), "token"),
        ("token", json!("***"), "token"),
        ("token", json!(""), "token"),
        ("max_history", json!(5), "max_history"),
        ("maxHistory", json!(-1), "maxHistory"),
        ("maxHistory", json!(1.5), "maxHistory"),
        ("maxAge", json!(0), "maxAge"),
        ("maxAge", json!("soon"), "maxAge"),
        ("eventHeader", json!("X Event"), "eventHeader"),
        ("eventHeader", json!("Cookie"), "eventHeader"),
        ("eventPath", json!("type"), "eventPath"),
        ("dedupe", json!(true), "dedupe"),
        ("signature", json!("s3cret"), "signature"),
        ("signature", json!({ "provider": "github", "secret": 5 }), "signature.secret"),
        ("signature", json!({ "provider": "github", "key": "s3cret" }), "signature.key"),
        ("respond", json!("forwarder"), "respond"),
        ("respond", json!({ "status": 101 }), "respond.status"),
        ("respond", json!({ "headers": { "a": "b\r\nc: d" } }), "respond.headers"),
    ] {
        let mut json = json!({ "id": "orders" });
        json[field] = value;
        let Err(ChannelError::Config(error)) = create(&relay, json.clone()).await else {
            panic!("accepted: {json}")
        };
        assert_eq!(error.field(), at_fault, "{error}");
        assert!(!error.to_string().contains("s3cret"), "{error}");
    }
}
