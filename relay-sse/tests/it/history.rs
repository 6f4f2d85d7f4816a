//! The history routes.

use relay_sse::RelayServiceBuilder;
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use crate::support::{App, Host, exact_body, soon};

async fn payloads(app: &App, query: &str) -> (Value, Value) {
    let page = app.get(&format!("/demo/history?{query}")).send().await.json();
    (
        page["events"]
            .as_array()
            .unwrap()
            .iter()
            .map(|event| event["payload"]["n"].clone())
            .collect(),
        page["next"].clone(),
    )
}

#[tokio::test]
async fn a_list_is_paged_newest_first_and_filtered_by_type_and_text() {
    let app = App::start(Host::Ours).await;
    for (n, event_type, word) in
        [(1, "a", "Äpfel"), (2, "b.x", "pear"), (3, "a", "pear"), (4, "b.y", "äpfel")]
    {
        app.post("/demo", json!({ "n": n, "word": word }).to_string())
            .header("x-event", event_type)
            .send()
            .await
            .id();
    }
    let (newest, next) = payloads(&app, "limit=2").await;
    assert_eq!(newest, json!([4, 3]));
    assert_eq!(
        payloads(&app, &format!("limit=2&before={}", next.as_str().unwrap())).await,
        (json!([2, 1]), json!(null))
    );
    assert_eq!(payloads(&app, "events=b.*").await.0, json!([4, 2]));
    assert_eq!(payloads(&app, "q=%C3%84PFEL&events=a").await.0, json!([1]));
    app.get("/demo/history?limit=many").send().await.refusal(400, "`limit`");
    app.get("/demo/history?before=7").send().await.refusal(400, "`before`");
}

#[tokio::test]
async fn one_event_has_its_exact_body_and_can_be_replayed() {
    let app = App::start(Host::Ours).await;
    app.create(json!({ "id": "other" })).await;
    let body = b"<script>alert(1)</script>\xff";
    let id = app
        .request("PUT", "/h/demo/a?b")
        .header("content-type", "text/html")
        .body(&body[..])
        .send()
        .await
        .id();
    let event = app.get(&format!("/demo/history/{id}")).send().await.json();
    assert_eq!((exact_body(&event), &event["results"]), (body.to_vec(), &json!([])));

    let download = app.get(&format!("/demo/history/{id}/body")).send().await;
    assert_eq!(download.body, &body[..]);
    for (name, start) in [
        ("content-type", "application/octet-stream"),
        ("content-disposition", "attachment"),
        ("x-content-type-options", "nosniff"),
        ("content-security-policy", "sandbox"),
    ] {
        assert!(download.headers[name].to_str().unwrap().starts_with(start));
    }

    let mut stream = app.get("/demo/events?format=request").stream().await;
    let new_id = app.publish(&format!("/demo/history/{id}/replay"), "").await;
    let again = stream.json().await;
    assert_eq!([&again["id"], &again["replayOf"]], [&new_id, &id]);
    for key in ["method", "path", "query", "headers", "body"] {
        assert_eq!(again[key], event[key]);
    }
    for path in [format!("/other/history/{id}"), "/demo/history/7".into()] {
        assert_eq!(app.get(&path).send().await.refusal(404, "event"), "Event not found");
    }
}

#[tokio::test]
async fn answers_that_nobody_reads_hold_bounded_memory() {
    const SIZE: usize = 12 << 20;
    let limits = |service: RelayServiceBuilder| service.max_body(SIZE).upload_budget(2 * SIZE);
    let app = App::with(Host::Ours, |relay| relay, limits).await;
    let large = format!("/demo/history/{}", app.publish("/demo", vec![b'x'; SIZE]).await);
    let mut unread = Vec::new();
    for _ in 0..2 {
        let mut socket = app.raw(format!("GET {large}/body HTTP/1.1\r\n\r\n")).await;
        let mut status = [0; 12];
        soon(socket.read_exact(&mut status)).await.unwrap();
        assert_eq!(&status, b"HTTP/1.1 200");
        unread.push(socket);
    }
    for path in [&format!("{large}/body"), &large, "/demo/history"] {
        app.get(path).send().await.refusal(503, "downloads");
    }
    assert_eq!(app.get("/demo/history?format=summary").send().await.status, 200);
    app.publish("/demo", vec![b'x'; SIZE]).await;

    drop(unread);
    soon(async { while app.get(&format!("{large}/body")).send().await.body.len() < SIZE {} }).await;
}

#[tokio::test]
async fn a_filter_has_a_limit_on_its_stars() {
    let app = App::start(Host::Ours).await;
    let most = "*a*,".repeat(16);
    app.get(&format!("/demo/events?events={most}")).stream().await;
    for route in ["events", "history"] {
        app.get(&format!("/demo/{route}?events={most}&events=b*")).send().await.refusal(400, "`*`");
    }
}
