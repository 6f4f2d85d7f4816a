use std::time::{Duration, SystemTime, UNIX_EPOCH};

use relay_core::{Message, Received, Relay, SignError, Signature, VerifyError};

use super::{OTHER_SECRET, SECRET, provider, shared_secret_providers, sign, verify};
use crate::support::config;

#[test]
fn every_shared_secret_signs_in_place_of_an_old_signature() {
    let long_ago = SystemTime::now() - Duration::from_secs(3600);
    for name in shared_secret_providers() {
        let (theirs, ours) = (provider(name, OTHER_SECRET), provider(name, SECRET));
        let old = theirs
            .sign(Message::new(r#"{"n":1}"#).with_target("/h/in", "", "a=%3A"), long_ago)
            .unwrap();
        assert_eq!(super::kind(&verify(&ours, &old).unwrap_err()), "mismatch", "{name}");

        let new = sign(&ours, old.clone());
        assert_eq!(verify(&ours, &new), Ok(()), "{name}");
        assert_eq!(super::kind(&verify(&theirs, &new).unwrap_err()), "mismatch", "{name}");
        assert_eq!(new.headers().iter().count(), old.headers().iter().count(), "{name}");
        assert_eq!(new.query().split('&').count(), old.query().split('&').count(), "{name}");
    }
}

/// The second case of RFC 4231.
#[test]
fn plain_algorithms_give_the_known_digest() {
    let message = || Message::new("what do ya want for nothing?");
    let hex = sign(&Signature::hmac_sha256_hex("X-Sig", "Jefe").with_prefix("sha256="), message());
    let digest = "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843";
    assert_eq!(hex.headers().get_str("x-sig"), Some(format!("sha256={digest}").as_str()));
    let base64 = sign(&Signature::hmac_sha256_base64("X-Sig", "Jefe"), message());
    assert_eq!(
        base64.headers().get_str("x-sig"),
        Some("W9zBRr9gdU5qBCQmCJV1x1oAPwidJzmDnexYuWTsOEM=")
    );

    let shouted = message().with_header("X-SIG", digest.to_uppercase());
    assert_eq!(verify(&Signature::hmac_sha256_hex("x-sig", "Jefe"), &shouted), Ok(()));
}

#[test]
fn the_delivery_id_stays_and_every_name_of_a_header_is_renewed() {
    let old = Message::new("{}")
        .with_header("svix-id", "msg_1")
        .with_header("svix-timestamp", "1")
        .with_header("svix-signature", "v1,x");
    let signed = sign(&provider("standard-webhooks", SECRET), old);
    assert_eq!(signed.headers().get_str("webhook-id"), Some("msg_1"));
    for part in ["id", "timestamp", "signature"] {
        assert_eq!(
            signed.headers().get(&format!("svix-{part}")),
            signed.headers().get(&format!("webhook-{part}"))
        );
    }
    assert_eq!(verify(&provider("svix", SECRET), &signed), Ok(()));
}

#[test]
fn githubs_older_signature_is_renewed_too() {
    let old =
        sign(&provider("github-sha1", OTHER_SECRET), Message::new("{}").with_event_type("push"));
    let signed = sign(&provider("github", SECRET), old);
    assert_eq!(verify(&provider("github-sha1", SECRET), &signed), Ok(()));
    assert_eq!(signed.headers().get_str("x-github-event"), Some("push"));
}

#[test]
fn gitlab_takes_a_token_or_a_signing_token() {
    let (token, signing) = (provider("gitlab", "plain-token"), provider("gitlab", SECRET));
    let by_token = sign(&token, Message::new("{}"));
    let by_signature = sign(&signing, by_token.clone());
    assert_eq!(by_signature.headers().get("x-gitlab-token"), None);
    assert_eq!(verify(&provider("standard-webhooks", SECRET), &by_signature), Ok(()));
    assert_eq!(
        verify(&signing, &by_token),
        Err(VerifyError::MissingHeader("webhook-signature".into()))
    );

    let both = token.with_secret(SECRET);
    assert_eq!((verify(&both, &by_token), verify(&both, &by_signature)), (Ok(()), Ok(())));
}

#[test]
fn linears_timestamp_is_all_that_changes_in_the_body() {
    let sign = |body: &'static str| {
        let message = Message::new(body).with_header("content-length", "0");
        provider("linear", SECRET).sign(message, UNIX_EPOCH + Duration::from_millis(1234))
    };
    for (body, expected) in [
        (
            r#"{ "a":{"webhookTimestamp":1}, "webhookTimestamp": 9 ,"b":1.0}"#,
            r#"{ "a":{"webhookTimestamp":1}, "webhookTimestamp": 1234 ,"b":1.0}"#,
        ),
        ("\u{feff} {\"a\":1}\n", "\u{feff} {\"webhookTimestamp\":1234,\"a\":1}\n"),
        ("{ }", r#"{"webhookTimestamp":1234 }"#),
    ] {
        let signed = sign(body).unwrap();
        assert_eq!(signed.body(), expected);
        assert_eq!(
            signed.headers().get_str("content-length"),
            Some(expected.len().to_string().as_str())
        );
    }
    for body in ["", "[]", "{broken", "\u{b}{}", "\u{feff}\u{feff}{}"] {
        assert!(matches!(sign(body), Err(SignError::Unsuitable(_))), "{body}");
    }
}

#[tokio::test]
async fn the_address_is_the_public_url_and_the_path_unless_one_is_given() {
    let relay = Relay::builder().public_url("https://example.com/relay/").build().await.unwrap();
    let square = || Signature::provider("square", SECRET);
    let derived = relay.create_channel(config("a").with_signature(square())).await.unwrap();
    let given = relay
        .create_channel(config("b").with_signature(square().with_url("https://b.example/x")))
        .await
        .unwrap();
    let signed_for = |url: &str| {
        sign(&square().with_url(url), Message::new("{}").with_target("/h/a", "/sub", "q=1"))
    };

    assert!(matches!(
        derived.receive(signed_for("https://example.com/relay/h/a/sub")).await,
        Ok(Received::Stored(_))
    ));
    assert!(matches!(
        given.receive(signed_for("https://b.example/x")).await,
        Ok(Received::Stored(_))
    ));
    let error = given.receive(signed_for("https://example.com/relay/h/a/sub")).await.unwrap_err();
    assert!(error.to_string().contains("`signature.url`"), "{error}");
}

#[test]
fn twilio_may_sign_with_or_without_the_port() {
    let at = |url: &str| Signature::provider("twilio", SECRET).with_url(url);
    for (signed, configured, passes) in [
        ("https://a.example:443/x", "https://a.example/x", true),
        ("http://[::1]/x", "http://[::1]:8080/x", true),
        ("https://a.example:444/x", "https://a.example/x", false),
    ] {
        assert_eq!(
            verify(&at(configured), &sign(&at(signed), Message::new(""))).is_ok(),
            passes,
            "{signed}"
        );
    }
}

#[test]
fn twilios_signature_of_an_address_covers_no_body() {
    let twilio = provider("twilio", SECRET);
    let headers = sign(&twilio, Message::new("")).headers().clone();
    let smuggled = Message::new(r#"{"a":1}"#)
        .with_headers(headers)
        .with_header("content-type", "application/json");
    assert_eq!(verify(&twilio, &smuggled), Err(VerifyError::UrlMismatch));
}

#[test]
fn hubspot_signs_the_address_with_its_punctuation_decoded() {
    let hubspot = provider("hubspot", SECRET);
    let signed = sign(&hubspot, Message::new("[]").with_target("", "", "to=a@b:%20%"));
    assert_eq!(verify(&hubspot, &signed.clone().with_target("", "", "to=a%40b%3a%20%")), Ok(()));
    assert!(verify(&hubspot, &signed.with_target("", "", "to=a@b: %")).is_err());
}
