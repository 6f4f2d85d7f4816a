//! Verifying, signing, handshakes and retries.

mod handshakes;
mod refusals;
mod retries;
mod settings;
mod signing;
mod vectors;

use std::time::SystemTime;

use relay_core::{Message, Signature, Verifier, VerifyError};

/// Suits every provider that shares a secret.
const SECRET: &str = "whsec_c2VjcmV0LWZvci10ZXN0cy1vbmx5";
const OTHER_SECRET: &str = "whsec_YW5vdGhlci1vbmUtZm9yLXRlc3Rz";
const URL: &str = "https://relay.example.com/h/in";

fn provider(name: &str, secret: &str) -> Signature {
    let signature = Signature::provider(name, secret);
    if signature.signs_url() { signature.with_url(URL) } else { signature }
}

fn sign(signature: &Signature, message: Message) -> Message {
    signature.sign(message, SystemTime::now()).unwrap()
}

fn verify(signature: &Signature, message: &Message) -> Result<(), VerifyError> {
    signature.verifier().unwrap().verify(message, SystemTime::now())
}

fn shared_secret_providers() -> impl Iterator<Item = &'static str> {
    Signature::providers().filter(|name| !["discord", "sendgrid"].contains(name))
}

/// The vectors' word for a refusal.
fn kind(error: &VerifyError) -> &'static str {
    match error {
        VerifyError::MissingHeader(_) => "missing",
        VerifyError::Malformed(_) => "malformed",
        VerifyError::TooOld { .. } | VerifyError::TooNew { .. } => "expired",
        VerifyError::Mismatch | VerifyError::UrlMismatch => "mismatch",
        _ => "rejected",
    }
}
