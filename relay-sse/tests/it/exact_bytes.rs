//! What a sender sent is what a subscriber can get.

use serde_json::json;

use crate::support::{App, Host, exact_body, last_reply};

#[tokio::test]
async fn any_body_of_any_type_arrives_exactly_live_and_replayed() {
    let app = App::start(Host::Ours).await;
    let all_bytes: Vec<u8> = (0..=255).collect();
    let multipart = [
        b"--b\r\nContent-Type: image/png\r\n\r\n\x89PNG\r\n\x1a\n",
        &all_bytes[..],
        b"\r\n--b--\r\n",
    ]
    .concat();
    let cases: [(&[u8], &str, &str, &str); 9] = [
        (b"{ \"b\":1.0,  \"a\":\"\\u00e9\\/\" }\n", "content-type", "application/json", "utf8"),
        (b"a=1&a=2&t=x+y%20z", "content-type", "application/x-www-form-urlencoded", "utf8"),
        (b"<?xml version='1.0'?>\r\n<a/>", "content-type", "text/xml", "utf8"),
        (b"\xef\xbb\xbf{}", "x-no-type", "", "utf8"),
        (b"", "x-no-type", "", "utf8"),
        (b"caf\xe9", "content-type", "text/plain; charset=iso-8859-1", "base64"),
        (&all_bytes, "content-type", "application/json", "base64"),
        (&multipart, "content-type", "multipart/form-data; boundary=b", "base64"),
        (
            b"\x1f\x8b\x08\0\0\0\0\0\0\x03\xab\xae\x05\0\x43\xbf\xa6\xa3\x02\0\0\0",
            "content-encoding",
            "gzip",
            "base64",
        ),
    ];
    let live = app.get("/demo/events?format=request").stream().await;
    for (body, name, value, _) in cases {
        app.post("/demo", body.to_vec()).header(name, value).send().await.id();
    }
    for mut stream in [live, app.get("/demo/events?format=request&since=start").stream().await] {
        for (body, _, _, encoding) in cases {
            let event = stream.json().await;
            assert_eq!(
                (exact_body(&event), &event["bodyEncoding"]),
                (body.to_vec(), &json!(encoding))
            );
        }
    }
}

#[tokio::test]
async fn method_path_query_and_headers_stay_raw() {
    let app = App::start(Host::Ours).await;
    let mut stream = app.get("/demo/events?format=request").stream().await;
    for route in ["/h/demo", "/webhook/demo"] {
        let request = app.request("PURGE", &format!("{route}/a/b%2Fc/..//?z=1&a=%2f+&z"));
        request
            .header("X-Twice", "1")
            .header("X-Twice", "2")
            .header("x-empty", "")
            .header("x-raw", b"\xe9\xff")
            .send()
            .await
            .id();
        let event = stream.json().await;
        assert_eq!(
            [&event["method"], &event["path"], &event["query"]],
            ["PURGE", "/a/b%2Fc/..//", "z=1&a=%2f+&z"]
        );
        let expected =
            json!([["x-twice", "1"], ["x-twice", "2"], ["x-empty", ""], ["x-raw", "éÿ"]]);
        assert_eq!(json!(event["headers"].as_array().unwrap()[1..5]), expected);
        assert_eq!((&event["ip"], &event["verified"]), (&json!("127.0.0.1"), &json!(false)));
    }
}

#[tokio::test]
async fn the_payload_is_the_json_itself_or_else_text_or_base64() {
    let app = App::start(Host::Ours).await;
    let deep = format!("{}{}", "[".repeat(10_000), "]".repeat(10_000));
    let cases: [(&[u8], &str, &str); 10] = [
        (br#"{"id":9007199254740993, "a":1.0}"#, "", r#"{"id":9007199254740993, "a":1.0}"#),
        (b"{\r\n  \"a\": \"x\\ny\"\r\n}\n", "", r#"{  "a": "x\ny"}"#),
        (deep.as_bytes(), "", &deep),
        (b"\xef\xbb\xbf{\"a\":1}", "", r#"{"a":1}"#),
        (b"\xff\xfe[\x001\x00]\x00", "", "[1]"),
        (br#""\ud800""#, "", r#""\ud800""#),
        (b"caf\xe9", "text/plain; charset=latin1", r#""café""#),
        (b"a\rid: 9\r\n\r\nb\n", "", r#""a\rid: 9\r\n\r\nb\n""#),
        (b"", "", r#""""#),
        (b"\x80\x81", "", r#""gIE=","payloadEncoding":"base64""#),
    ];
    let mut stream = app.get("/demo/events").stream().await;
    for (body, content_type, payload) in cases {
        let id =
            app.post("/demo", body.to_vec()).header("content-type", content_type).send().await.id();
        let frame = stream.event().await;
        let data = frame.field("data").unwrap();
        assert!(data.ends_with(&format!(r#","payload":{payload}}}"#)), "{data}");
        assert_eq!(frame.field("id"), Some(&*id));
        serde_json::from_str::<serde::de::IgnoredAny>(data).unwrap();
    }
}

#[tokio::test]
async fn a_type_can_neither_break_a_frame_nor_pass_for_ours() {
    let app = App::start(Host::Ours).await;
    app.create(json!({ "id": "typed", "eventPath": "/type" })).await;
    let mut stream = app.get("/typed/events").stream().await;
    for (event_type, name) in [
        ("a\r\nid: 9\n\ndata: x", "a\u{fffd}\u{fffd}id: 9\u{fffd}\u{fffd}data: x"),
        ("error", "webhook.error"),
        ("open", "webhook.open"),
        ("relay.gap", "webhook.relay.gap"),
        ("ping", "ping"),
    ] {
        let id = app.publish("/typed", json!({ "type": event_type }).to_string()).await;
        let frame = stream.event().await;
        assert_eq!((frame.field("event"), frame.field("id")), (Some(name), Some(&*id)));
        assert_eq!(frame.json()["event"], event_type);
    }
}

on_both_hosts!(large_bodies_arrive_whole);

async fn large_bodies_arrive_whole(host: Host) {
    let app = App::start(host).await;
    let mut stream = app.get("/demo/events?format=request").stream().await;
    for size in [200_000, 3_000_000, 25 << 20] {
        let body = b"\xffabcdefg".repeat(size / 8);
        app.publish("/demo", body.clone()).await;
        assert!(exact_body(&stream.json().await) == body);
    }
    let chunks = "186a0\r\n".to_owned() + &"x".repeat(100_000) + "\r\n";
    let head = "POST /demo HTTP/1.1\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n";
    last_reply(app.raw(format!("{head}{}0\r\n\r\n", chunks.repeat(30))).await).await.id();
    assert!(exact_body(&stream.json().await) == vec![b'x'; 3_000_000]);
}
