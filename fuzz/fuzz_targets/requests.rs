//! Any request to any route: no panic, refusals in JSON, and no token in an answer.
#![no_main]

use relay_core::Message;
use relay_fuzz::{fields, request, whole, with_service};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [method, target, headers, body] = fields(input);
    with_service(async |service| {
        let demo = service.relay().channel("demo").unwrap();
        let id = demo.publish(Message::new(r#"{"type":"a.b"}"#)).await.unwrap();
        let target = String::from_utf8_lossy(target).replace("$ID", &id.to_string());
        let Some(request) = request(method, target.as_bytes(), headers, body) else { return };
        let response = service.handle(request).await;
        service.relay().end_subscriptions();
        let (status, answer) = (response.status(), whole(response).await);
        assert!(!status.is_server_error() || matches!(status.as_u16(), 501 | 503));
        if status.as_u16() >= 400 {
            let refusal: serde_json::Value = serde_json::from_slice(&answer).unwrap();
            assert_eq!(refusal["status"], status.as_u16());
        }
        let has_token = |bytes| memchr::memmem::find(bytes, b"the-token-of-the-fuzzer").is_some();
        assert!(!has_token(&answer) || has_token(input));
    });
});
