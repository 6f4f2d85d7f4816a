//! Channel management.

use serde_json::json;

use crate::support::{ADMIN, App, Host};

#[tokio::test]
async fn a_channel_is_created_shown_changed_and_deleted() {
    let app = App::start(Host::Ours).await;
    let signature = json!({ "header": "X-Sig", "algorithm": "hmac-sha256-hex", "prefix": "sha256=", "secret": "hush" });
    let created = app
        .admin("POST", "/", json!({ "id": "orders", "token": "first", "signature": signature }))
        .await;
    assert_eq!(
        (created.status, &created.json()["token"], &created.json()["maxHistory"]),
        (201, &json!("first"), &json!(50))
    );
    assert_eq!(
        app.admin("POST", "", json!({ "id": "orders" })).await.refusal(409, "exists"),
        "Channel already exists"
    );

    let list = app.admin("GET", "", json!(null)).await;
    let mut shown = app.admin("GET", "/orders", json!(null)).await.json();
    assert_eq!((&list.json()[1], &shown["token"]), (&shown, &json!("***")));
    assert!(!created.text().contains("hush") && !list.text().contains("hush"));

    // What was shown can be sent back, and neither the token nor the secret is lost by it.
    shown["maxHistory"] = json!(7);
    assert_eq!(app.admin("PATCH", "/orders", shown.clone()).await.json(), shown);
    app.get("/orders/events?token=first").stream().await;
    assert_eq!(app.post("/orders", "{}").send().await.refusal(401, "X-Sig"), "Invalid signature");
    let test = app.admin("POST", "/orders/test-request", json!(null)).await.json();
    let signed = |body: &str| {
        app.post("/orders", body.to_owned())
            .header("x-sig", test["headers"]["x-sig"].as_str().unwrap())
    };
    signed(test["body"].as_str().unwrap()).send().await.id();
    signed("{}").send().await.refusal(401, "");

    for _ in 0..2 {
        assert_eq!(
            app.admin("DELETE", "/orders", json!(null)).await.json(),
            json!({ "deleted": "orders" })
        );
    }
    app.admin("GET", "/orders", json!(null)).await.refusal(404, "no channel");
}

#[tokio::test]
async fn a_mistake_is_named_by_its_field() {
    let app = App::start(Host::Ours).await;
    let hmac = |algorithm| json!({ "id": "a", "signature": { "header": "h", "algorithm": algorithm, "secret": "s" } });
    for (body, cause, error) in [
        (json!({ "id": "a b" }), "`id`", "Invalid channel id (a-z0-9_- max 64)"),
        (json!({ "id": "admin" }), "reserved", "Invalid channel id (a-z0-9_- max 64)"),
        (json!({ "id": "a", "maxHistory": "5" }), "`maxHistory`", "Bad Request"),
        (json!({ "id": "a", "max_history": 5 }), "did you mean `maxHistory`", "Bad Request"),
        (
            json!({ "id": "a", "signature": { "header": "h" } }),
            "signature",
            "signature requires: header, algorithm, secret",
        ),
        (
            hmac("md5"),
            "signature.algorithm",
            "signature.algorithm must be 'hmac-sha256-hex' or 'hmac-sha256-base64'",
        ),
        (json!([]), "JSON object", "Bad Request"),
    ] {
        assert_eq!(app.admin("POST", "", body).await.refusal(400, cause), error);
    }
    let post = |body: Vec<u8>| app.post("/admin/channels", body).bearer(ADMIN).send();
    post(b"{\"id\":\n'a'}".into()).await.refusal(400, "line 2");
    post(b"[".repeat(10_000)).await.refusal(400, "not JSON");
    assert_eq!(
        post(b"\xef\xbb\xbf{\r\n\"id\": \" saved \"\r\n}\r\n".into()).await.json()["id"],
        "saved"
    );
}

#[tokio::test]
async fn a_repeated_key_is_refused_and_opens_nothing() {
    let app = App::start(Host::Ours).await;
    app.create(json!({ "id": "closed", "token": "first" })).await;
    for (method, path, body, cause) in [
        ("POST", "", r#"{"id":"a","token":"hush","token":null}"#, "`token` is given a second"),
        ("POST", "", r#"{"id":"a","token":"hush","\u0074oken":null}"#, "`token`"),
        ("POST", "", r#"{"id":"a","signature":{"secret":"hush","secret":"b"}}"#, "`secret`"),
        ("PATCH", "/closed", "{\"token\":\"hush\",\n\"token\":null}", "line 2"),
    ] {
        let call = app.request(method, &format!("/admin/channels{path}"));
        let reply = call.bearer(ADMIN).body(body).send().await;
        assert_eq!(reply.refusal(400, cause), "Invalid JSON");
        assert!(!reply.text().contains("hush"));
    }
    assert!(app.relay.channel("a").is_none());
    app.get("/closed/history").send().await.refusal(401, "token");

    let body = json!({ "id": -1, "items": [{ "id": 0.5 }, { "id": true }, null] });
    app.create(json!({ "id": "a", "respond": { "status": 200, "body": body } })).await;
}
