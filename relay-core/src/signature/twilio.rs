//! Twilio signs a form's decoded fields, and for any other body a hash that it puts in the query.

use sha2::{Digest, Sha256};

use super::VerifyError;
use super::scheme::{form_value, is_form};
use crate::Message;

const BODY_HASH: &str = "bodySHA256";
/// Fields are sorted in memory before the sender is known to be Twilio, which sends a few dozen.
const MAX_FIELDS: usize = 10_000;

/// What follows the address in the signed bytes.
pub(super) fn sorted_form(message: &Message) -> Result<Vec<u8>, VerifyError> {
    if let Some(hash) = form_value(message.query().as_bytes(), BODY_HASH) {
        let matches = hash.eq_ignore_ascii_case(&body_hash(message));
        return if matches { Ok(Vec::new()) } else { Err(VerifyError::Mismatch) };
    }
    // Whatever its content type, so that no body goes unsigned.
    let mut fields: Vec<_> = form_urlencoded::parse(message.body()).take(MAX_FIELDS + 1).collect();
    if fields.len() > MAX_FIELDS {
        return Err(VerifyError::Malformed(format!("the form has more than {MAX_FIELDS} fields")));
    }
    fields.sort_unstable();
    fields.dedup();
    Ok(fields.iter().flat_map(|(name, value)| name.bytes().chain(value.bytes())).collect())
}

/// Puts the hash of a body that is no form in the query, in place of an old one.
pub(super) fn bind_body(message: &mut Message) {
    let is_hash = |pair: &str| form_value(pair.as_bytes(), BODY_HASH).is_some();
    let mut pairs: Vec<_> = message.query().split_terminator('&').collect();
    let fresh = format!("{BODY_HASH}={}", body_hash(message));
    match pairs.iter_mut().find(|pair| is_hash(pair)) {
        Some(old) => *old = &fresh,
        None if is_form(message) || message.body().is_empty() => return,
        None => pairs.push(&fresh),
    }
    message.set_query(&pairs.join("&"));
}

fn body_hash(message: &Message) -> String {
    hex::encode(Sha256::digest(message.body()))
}
