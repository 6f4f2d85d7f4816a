//! `/log-stream`, and the stream that smee.io's clients read.

use std::time::Duration;

use serde_json::json;

use crate::support::{App, Host, READ};

#[tokio::test]
async fn the_log_stream_carries_all_channels_and_shares_their_ids() {
    let app = App::start(Host::Ours).await;
    let mut all = app.get("/log-stream").bearer(READ).stream().await;
    let mut some = app.get(&format!("/log-stream?key={READ}&webhookId=later,x")).stream().await;
    app.create(json!({ "id": "later" })).await;
    let first = app
        .post("/h/demo/a?b=1&b=2&c=%20", "{ }")
        .header("content-type", "Application/JSON; x=y")
        .send()
        .await
        .id();
    let second = app.publish("/later", &b"\xff"[..]).await;

    let frame = all.event().await;
    assert_eq!((frame.field("id"), frame.field("event")), (Some(&*first), None));
    let expected = json!({
        "id": first, "webhookId": "demo", "method": "POST", "statusCode": 200, "body": "{ }", "size": 3,
        "query": { "b": ["1", "2"], "c": " " }, "contentType": "application/json", "requestUrl": "/h/demo/a?b=1&b=2&c=%20",
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&frame.json()[key], value, "{key}");
    }
    let binary = some.json().await;
    assert_eq!(
        [&binary["id"], &binary["body"], &binary["bodyEncoding"]],
        [&*second, "/w==", "base64"]
    );
    for path in ["/log-stream", "/later/events"] {
        assert_eq!(
            app.get(path).bearer(READ).header("last-event-id", &first).stream().await.json().await
                ["id"],
            second
        );
    }
}

#[tokio::test]
async fn a_refusal_shows_live_with_its_reason_and_nowhere_else() {
    let app = App::with(Host::Ours, |relay| relay, |service| service.max_body(10)).await;
    app.create(json!({ "id": "signed", "signature": { "provider": "github", "secret": "hush" } }))
        .await;
    let mut log = app.get("/log-stream").bearer(READ).stream().await;
    for (body, status, cause) in
        [("forged", 401, "X-Hub-Signature-256"), ("forged at length", 413, "10 bytes")]
    {
        app.post("/signed", body).send().await.refusal(status, cause);
        let frame = log.event().await;
        assert!(frame.field("id").is_none() && !frame.raw.contains("forged"));
        assert_eq!(frame.json()["statusCode"], status);
        assert!(frame.json()["reason"].as_str().unwrap().contains(cause));
    }
    let id = app.publish("/demo", "1").await;
    assert_eq!(
        app.get("/log-stream?since=start").bearer(READ).stream().await.json().await["id"],
        id
    );
}

#[tokio::test]
async fn a_public_log_shows_only_declared_channels_without_a_token() {
    App::start(Host::Ours).await.get("/log-stream").send().await.refusal(401, "read key");
    let app = App::with(
        Host::Ours,
        |relay| relay.public_log(true).auto_channels(true),
        |service| service,
    )
    .await;
    app.create(json!({ "id": "closed", "token": "a-token-that-only-reads" })).await;
    let live = app.get("/log-stream").stream().await;
    for path in ["/closed", "/automatic", "/demo"] {
        app.publish(path, "1").await;
    }
    for mut stream in [live, app.get("/log-stream?since=start").stream().await] {
        assert_eq!(stream.json().await["webhookId"], "demo");
    }
}

#[tokio::test]
async fn smee_frames_are_flat_and_control_frames_are_named() {
    let app = App::with(
        Host::Ours,
        |relay| relay.auto_channels(true),
        |service| service.heartbeat(Duration::from_millis(20)),
    )
    .await;
    let new = app.request("HEAD", "/new").header("x-forwarded-proto", "https").send().await;
    let path = new.headers["location"]
        .to_str()
        .unwrap()
        .strip_prefix(&format!("https://{}", app.address))
        .unwrap();
    assert_eq!((new.status, path.len()), (307, 23));

    let mut stream = app.get(path).header("accept", "text/event-stream").stream().await;
    assert_eq!(
        (stream.opening.field("event"), stream.opening.field("data")),
        (Some("ready"), Some("{}"))
    );
    assert!(stream.opening.field("id").is_some());
    assert_eq!(stream.event().await.raw, "event: ping\ndata: {}");

    let too_deep = format!("{}{}", "[".repeat(1001), "]".repeat(1001));
    for (body, expected) in [
        ("ready", json!("ready")),
        ("{}", json!({})),
        ("", json!("")),
        (&too_deep, json!(too_deep)),
    ] {
        let request = app
            .post(&format!("{path}?a=1"), body.to_owned())
            .header("x-event", "ping")
            .header("keep-alive", "5");
        let id = ["body", "query", "timestamp"]
            .iter()
            .fold(request, |request, name| request.header(name, "x"))
            .send()
            .await
            .id();
        let frame = loop {
            let frame = stream.event().await;
            if frame.field("event").is_none() {
                break frame;
            }
        };
        let mut event = frame.json();
        assert!(frame.field("id") == Some(&id) && event["timestamp"].take().is_u64());
        let host = app.address.to_string();
        assert_eq!(
            event,
            json!({ "host": host, "x-event": "ping", "body": expected, "query": { "a": "1" }, "timestamp": null })
        );
    }
}
