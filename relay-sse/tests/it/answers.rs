//! Answers that the relay did not write: a forwarder's, or a channel's fixed one.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{App, Host, Reply, soon};

const FORWARD: &str = "the-token-that-forwards";

async fn tunnel(answer_timeout: Duration) -> App {
    let app = App::with(
        Host::Ours,
        |relay| relay.answer_timeout(answer_timeout),
        |service| service.max_body(100_000),
    )
    .await;
    app.create(json!({ "id": "app", "forwardToken": FORWARD, "respond": "forwarder" })).await;
    app
}

async fn report(app: &App, id: &Value, result: Value) -> Reply {
    app.post(&format!("/app/history/{}/result", id.as_str().unwrap()), result.to_string())
        .bearer(FORWARD)
        .send()
        .await
}

#[tokio::test]
async fn a_sender_gets_the_first_result_whole_and_history_a_part_of_each() {
    let app = tunnel(Duration::from_secs(30)).await;
    let mut forwarder =
        app.get("/app/events?role=forwarder&format=request").bearer(FORWARD).stream().await;
    let sender = tokio::spawn(app.post("/h/app", "?").send());
    let event = forwarder.json().await;
    assert_eq!(event["awaited"], true);
    let headers = json!([
        ["X-App", "é"],
        ["set-cookie", "s=1"],
        ["content-length", "1"],
        ["bad name", "x"],
        ["x-split", "a\r\nb: c"]
    ]);
    let body = "x".repeat(100_000);
    report(
        &app,
        &event["id"],
        json!({ "status": 418, "headers": headers, "body": body, "durationMs": 1.5 }),
    )
    .await;
    report(&app, &event["id"], json!({ "error": "refused" })).await;

    let answer = sender.await.unwrap();
    assert_eq!(
        (answer.status, answer.text(), answer.headers["x-app"].as_bytes()),
        (418, &*body, &b"\xe9"[..])
    );
    assert_eq!(
        [&answer.headers["content-security-policy"], &answer.headers["x-content-type-options"]],
        ["sandbox", "nosniff"]
    );
    assert!(["set-cookie", "x-split", "b"].iter().all(|name| !answer.headers.contains_key(*name)));

    let results = &app
        .get(&format!("/app/history/{}", event["id"].as_str().unwrap()))
        .send()
        .await
        .json()["results"];
    assert_eq!(
        json!([
            results[0]["status"],
            results[0]["durationMs"],
            results[0]["truncated"],
            results[1]["error"]
        ]),
        json!([418, 1.5, true, "refused"])
    );
    assert_eq!(results[0]["body"].as_str().unwrap().len(), 16 * 1024);
    report(&app, &event["id"], json!({})).await.refusal(400, "`status`");
    report(&app, &event["id"], json!({ "status": 200, "durationMs": -1 }))
        .await
        .refusal(400, "`durationMs`");
}

#[tokio::test]
async fn what_is_not_a_whole_answer_is_a_502() {
    let app = tunnel(Duration::from_secs(30)).await;
    let mut forwarder = app.get("/app/events?role=forwarder").bearer(FORWARD).stream().await;
    for result in [
        json!({ "error": "10.0.0.7 refused" }),
        json!({ "status": 200, "body": "x".repeat(100_001) }),
        json!({ "status": 101 }),
    ] {
        let sender = tokio::spawn(app.post("/h/app", "?").send());
        report(&app, &forwarder.json().await["id"], result).await;
        let answer = sender.await.unwrap();
        answer.refusal(502, "the event is stored");
        assert!(!answer.text().contains("10.0.0.7"));
    }
}

#[tokio::test]
async fn with_no_forwarder_it_is_202_and_with_a_silent_one_504() {
    let app = tunnel(Duration::from_millis(50)).await;
    let _reader = app.get("/app/events").stream().await;
    assert_eq!(app.post("/h/app", "1").send().await.status, 202);
    let _forwarder = app.get("/app/events?role=forwarder").bearer(FORWARD).stream().await;
    app.post("/h/app", "2").send().await.refusal(504, "stored");
    assert_eq!(app.get("/app/history").send().await.json()["events"].as_array().unwrap().len(), 2);
}

#[tokio::test]
async fn a_fixed_answer_is_sandboxed_too() {
    let app = App::start(Host::Ours).await;
    let respond = json!({ "status": 201, "headers": { "Content-Type": "text/xml", "Set-Cookie": "a=b" }, "body": "<Response/>" });
    app.create(json!({ "id": "sms", "respond": respond })).await;
    let answer = app.post("/sms", "x").send().await;
    assert_eq!((answer.status, answer.text()), (201, "<Response/>"));
    assert_eq!(
        [&answer.headers["content-type"], &answer.headers["content-security-policy"]],
        ["text/xml", "sandbox"]
    );
    assert!(!answer.headers.contains_key("set-cookie"));
    let stored =
        format!("/sms/history/{}/body", answer.headers["x-relay-event-id"].to_str().unwrap());
    assert_eq!(app.get(&stored).send().await.text(), "x");
}

#[tokio::test]
async fn the_short_address_answers_metas_handshake_and_else_names_the_long_one() {
    let app = App::start(Host::Ours).await;
    let signature = json!({ "provider": "meta", "secret": "hush", "verifyToken": "right" });
    app.create(json!({ "id": "meta", "signature": signature })).await;
    let handshake = |name, token| {
        app.get(&format!("/{name}?hub.mode=subscribe&hub.verify_token={token}&hub.challenge=77"))
    };
    assert_eq!(handshake("meta", "right").send().await.text(), "77");
    handshake("meta", "wrong").send().await.refusal(401, "hub.verify_token");

    let long = format!("http://{}/h/demo ", app.address);
    handshake("demo", "right").send().await.refusal(404, &long);
    app.request("PUT", "/demo").send().await.refusal(405, &long);
    assert_eq!(app.relay.stats().accepted, 0);
}

#[tokio::test]
async fn a_stop_lets_a_waiting_sender_have_its_answer() {
    let mut app = tunnel(Duration::from_secs(30)).await;
    let mut forwarder = app.get("/app/events?role=forwarder").bearer(FORWARD).stream().await;
    let sender = tokio::spawn(app.post("/h/app", "?").send());
    let event = forwarder.json().await;
    app.stop.take();
    soon(async { while app.get("/ready").send().await.status == 200 {} }).await;

    report(&app, &event["id"], json!({ "status": 201, "body": "made" })).await;
    assert_eq!(sender.await.unwrap().text(), "made");
    soon(app.server).await.unwrap();
}

#[tokio::test]
async fn a_sender_that_is_still_waiting_at_the_end_gets_a_504() {
    let app = tunnel(Duration::from_secs(3600)).await;
    let mut forwarder = app.get("/app/events?role=forwarder").bearer(FORWARD).stream().await;
    let sender = tokio::spawn(app.post("/h/app", "?").send());
    let event = forwarder.json().await;
    app.relay.finish_answers(Duration::from_millis(10)).await;
    let answer = sender.await.unwrap();
    assert_eq!(answer.status, 504);
    assert_eq!(answer.headers["x-relay-event-id"], event["id"].as_str().unwrap());
}
