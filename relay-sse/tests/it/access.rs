//! Who sees what.

use serde_json::json;

use crate::support::{ADMIN, App, Host, READ};

const TOKEN: &str = "a+token/that=only-reads";
const FORWARD: &str = "the-token-that-forwards";

async fn with_closed_channel(host: Host) -> App {
    let app = App::start(host).await;
    app.create(json!({ "id": "closed", "token": TOKEN, "forwardToken": FORWARD })).await;
    app
}

#[tokio::test]
async fn the_webhook_address_alone_opens_nothing() {
    let app = with_closed_channel(Host::Ours).await;
    let id = app.publish("/h/closed", "private").await;
    let reads = [
        "".into(),
        "/events".into(),
        "/history".into(),
        format!("/history/{id}"),
        format!("/history/{id}/body"),
    ];
    let acts = [
        ("POST", format!("/history/{id}/replay")),
        ("POST", format!("/history/{id}/result")),
        ("GET", "/events?role=forwarder".into()),
    ];
    for (method, path) in reads.map(|path| ("GET", path)).iter().chain(&acts) {
        let request =
            || app.request(method, &format!("/closed{path}")).header("accept", "text/event-stream");
        assert_eq!(request().send().await.refusal(401, "this needs"), "Unauthorized");
        request().bearer("a-wrong-one").send().await.refusal(401, "not valid");
    }
    for (method, path) in acts {
        for reader in [TOKEN, READ] {
            app.request(method, &format!("/closed{path}"))
                .bearer(reader)
                .send()
                .await
                .refusal(403, "only reads");
        }
    }
    app.get("/log-stream").bearer(TOKEN).send().await.refusal(401, "read key");
    app.get("/admin/channels").bearer(READ).send().await.refusal(401, "admin key");
}

#[tokio::test]
async fn a_credential_comes_as_a_header_or_in_the_query() {
    let app = with_closed_channel(Host::Ours).await;
    for query in [
        format!("token={TOKEN}"),
        "token=a%2Btoken%2Fthat%3Donly-reads".into(),
        format!("key={READ}"),
        format!("token={FORWARD}"),
    ] {
        app.get(&format!("/closed/events?{query}")).stream().await;
    }
    app.get("/closed/events").header("authorization", format!("bearer  {ADMIN}")).stream().await;
    app.get(&format!("/closed/events?token={TOKEN}"))
        .header("authorization", "Basic dTpw")
        .stream()
        .await;
    app.get(&format!("/closed/events?token={TOKEN}"))
        .bearer("wrong")
        .send()
        .await
        .refusal(401, "not valid");
}

#[tokio::test]
async fn every_view_masks_alike() {
    let app = with_closed_channel(Host::Ours).await;
    let ours =
        app.post(&format!("/h/demo?token={FORWARD}&a=1"), "{}").bearer(ADMIN).send().await.id();
    let theirs = app
        .post("/h/demo?token=for-the-app", "{}")
        .bearer("app-secret")
        .header("cookie", "s=app-secret")
        .send()
        .await
        .id();
    for credential in [None, Some(READ)] {
        let get =
            |path: &str| credential.into_iter().fold(app.get(path), |call, key| call.bearer(key));
        let mut views = vec![get("/demo/history?format=request").send().await.text().to_owned()];
        views.push(format!(
            "{}{}",
            get(&format!("/demo/history/{ours}")).send().await.text(),
            get(&format!("/demo/history/{theirs}")).send().await.text()
        ));
        let log = credential.map(|_| "/log-stream?since=start");
        for path in
            ["/demo/events?format=request&since=start", "/demo?since=start"].into_iter().chain(log)
        {
            let mut stream = get(path).header("accept", "text/event-stream").stream().await;
            views.push(stream.event().await.raw + &stream.event().await.raw);
        }
        for view in views {
            assert!(
                !view.contains(ADMIN) && !view.contains(FORWARD) && view.contains("for-the-app"),
                "{view}"
            );
            assert_eq!(view.contains("app-secret"), credential.is_some(), "{view}");
        }
        let found = get("/demo/history?q=app-secret").send().await.json();
        assert_eq!(found["events"].as_array().unwrap().len(), usize::from(credential.is_some()));
    }
    assert_eq!(
        app.get(&format!("/demo/history/{ours}")).send().await.json()["masked"],
        json!(["?token", "authorization"])
    );
}

on_both_hosts!(a_stream_ends_with_its_token_or_its_channel);

async fn a_stream_ends_with_its_token_or_its_channel(host: Host) {
    let app = with_closed_channel(host).await;
    let mut by_token = app.get("/closed/events").bearer(TOKEN).stream().await;
    let mut by_key = app.get("/closed/events").bearer(READ).stream().await;
    let mut anonymous = app.get("/demo/events").stream().await;
    for name in ["closed", "demo"] {
        assert_eq!(
            app.admin("PATCH", &format!("/{name}"), json!({ "token": "a-new-token-for-readers" }))
                .await
                .status,
            200
        );
        app.publish(&format!("/{name}"), "1").await;
    }
    assert!(by_token.frame().await.is_none() && anonymous.frame().await.is_none());
    assert_eq!(by_key.json().await["payload"], 1);
    app.admin("DELETE", "/closed", json!(null)).await;
    assert!(by_key.frame().await.is_none());
}

#[tokio::test]
async fn cors_is_open_until_it_is_narrowed_and_never_covers_the_admin() {
    let app = App::start(Host::Ours).await;
    let preflight =
        app.request("OPTIONS", "/h/demo").header("access-control-request-method", "PUT");
    let allowed = preflight.header("access-control-request-headers", "x-event").send().await;
    assert_eq!((allowed.status, app.relay.stats().accepted), (204, 0));
    for (name, value) in [("origin", "*"), ("methods", "PUT"), ("headers", "x-event")] {
        assert_eq!(allowed.headers[format!("access-control-allow-{name}")], value);
    }
    app.request("OPTIONS", "/h/demo").send().await.id();
    assert!(
        !app.admin("GET", "", json!(null))
            .await
            .headers
            .contains_key("access-control-allow-origin")
    );

    let app =
        App::with(Host::Ours, |relay| relay, |service| service.cors_origin("https://App.example/"))
            .await;
    for (origin, is_allowed) in [("https://app.example", true), ("https://app.example.evil", false)]
    {
        let headers = app.get("/demo/events").header("origin", origin).stream().await.headers;
        assert_eq!(
            headers.get("access-control-allow-origin").map(|value| value.to_str().unwrap()),
            is_allowed.then_some(origin)
        );
    }
}
