//! Any webhook is exactly one frame of JSON in every dialect, and its bytes can be had back.
#![no_main]

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use relay_fuzz::{fields, request, whole, with_service};
use serde::Deserialize;
use serde::de::IgnoredAny;

const STREAMS: [&str; 5] = [
    "/demo/events?format=request",
    "/demo/events?format=envelope",
    "/demo/events?format=summary",
    "/demo?smee",
    "/log-stream?all",
];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Exact {
    query: String,
    headers: Vec<(String, String)>,
    body: String,
    body_encoding: String,
    #[serde(default)]
    masked: Vec<String>,
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [query, headers, body] = fields(input);
    let Some(webhook) = request(b"POST", &[b"/h/demo/x?", query].concat(), headers, body) else {
        return;
    };
    with_service(async |service| {
        let mut streams = Vec::new();
        for path in STREAMS {
            let path = format!("{path}&key=the-admin-key-of-the-fuzzer");
            let ask = request(b"GET", path.as_bytes(), b"accept:text/event-stream", b"");
            streams.push(service.handle(ask.unwrap()).await);
        }
        assert_eq!(service.handle(webhook.clone()).await.status(), 200);
        service.relay().end_subscriptions();

        for (path, stream) in STREAMS.into_iter().zip(streams) {
            let data = only_data(str::from_utf8(&whole(stream).await).unwrap());
            serde_json::from_str::<IgnoredAny>(&data).unwrap();
            if path != STREAMS[0] {
                continue;
            }
            let exact: Exact = serde_json::from_str(&data).unwrap();
            match exact.body_encoding.as_str() {
                "utf8" => assert_eq!(exact.body.as_bytes(), body),
                _ => assert_eq!(STANDARD.decode(exact.body).unwrap(), body),
            }
            if exact.masked.is_empty() {
                assert_eq!(Some(exact.query.as_str()), webhook.uri().query());
                let latin1 = |bytes: &[u8]| bytes.iter().copied().map(char::from).collect();
                let sent = webhook.headers().iter();
                assert!(
                    sent.map(|(name, value)| (name.to_string(), latin1(value.as_bytes())))
                        .eq(exact.headers)
                );
            }
        }
    });
});

/// The data of the one frame after the greeting and the opening, which has no field twice.
fn only_data(stream: &str) -> String {
    assert!(!stream.contains('\r'));
    let frames: Vec<_> = stream.split_terminator("\n\n").collect();
    let [_, _, frame] = frames[..] else { panic!("not one event: {stream:?}") };
    let fields: Vec<_> = frame.split('\n').map(|line| line.split_once(": ").unwrap()).collect();
    match fields[..] {
        [("id", _), ("data", data)] => data.to_owned(),
        [("id", _), ("event", name), ("data", data)] => {
            assert!(!["", "open", "error"].contains(&name) && !name.starts_with("relay."));
            data.to_owned()
        }
        _ => panic!("forged fields: {frame:?}"),
    }
}
