//! Secrets decoded into keys, and the cryptography done with them.

use std::borrow::Cow;

use base64::Engine;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::scheme::BASE64;
use crate::Secret;
use crate::secret::{Fingerprint, REDACTED};

/// An algorithm, and the form in which users are given its key.
#[derive(Clone, Copy)]
pub(super) enum Algorithm {
    /// The secret itself is sent.
    Token,
    HmacSha1,
    HmacSha256,
    /// Keyed with the base64 that follows an optional `whsec_`.
    HmacSha256Decoded,
    PublicKey(Curve),
}

#[derive(Clone, Copy)]
pub(super) enum Curve {
    /// The key is in hex.
    Ed25519Hex,
    /// The key is `whpk_` and base64.
    Ed25519Base64,
    /// ECDSA with SHA-256. The key is SPKI, and the signature DER.
    P256,
}

impl Algorithm {
    /// How many bytes a signature has, where that is fixed.
    pub(super) fn signature_len(self) -> Option<usize> {
        match self {
            Self::HmacSha1 => Some(20),
            Self::HmacSha256 | Self::HmacSha256Decoded => Some(32),
            Self::PublicKey(Curve::Ed25519Hex | Curve::Ed25519Base64) => Some(64),
            Self::PublicKey(Curve::P256) | Self::Token => None,
        }
    }
}

pub(super) enum Key {
    Token(Secret),
    HmacSha1(Hmac<Sha1>),
    HmacSha256(Hmac<Sha256>),
    #[cfg(feature = "curves")]
    Public(super::curves::PublicKey),
}

impl Key {
    /// Fails with what is wrong with `secret`, in words that do not repeat it.
    pub(super) fn new(algorithm: Algorithm, secret: &Secret) -> Result<Self, &'static str> {
        let text = secret.expose();
        match algorithm {
            Algorithm::Token if text.contains(char::is_control) => {
                Err("holds a line break or a control character, which no header can carry")
            }
            Algorithm::Token => Ok(Self::Token(secret.clone())),
            Algorithm::HmacSha1 => keyed(text.as_bytes()).map(Self::HmacSha1),
            Algorithm::HmacSha256 => keyed(text.as_bytes()).map(Self::HmacSha256),
            Algorithm::HmacSha256Decoded => {
                let bytes = BASE64.decode(text.strip_prefix("whsec_").unwrap_or(text));
                let bytes = bytes.ok().filter(|bytes| !bytes.is_empty());
                let problem = "must be `whsec_` and then base64; copy the whole signing secret";
                keyed(&bytes.ok_or(problem)?).map(Self::HmacSha256)
            }
            #[cfg(feature = "curves")]
            Algorithm::PublicKey(curve) => {
                super::curves::PublicKey::new(curve, text).map(Self::Public)
            }
            #[cfg(not(feature = "curves"))]
            Algorithm::PublicKey(_) => {
                Err("is a public key, which needs relay-core's `curves` feature; turn that on")
            }
        }
    }

    /// The signature of `pieces` end to end, unless this is a public key.
    pub(super) fn sign(&self, pieces: &[Cow<'_, [u8]>]) -> Option<Vec<u8>> {
        match self {
            Self::Token(secret) => Some(secret.expose().into()),
            Self::HmacSha1(mac) => Some(tag(mac.clone(), pieces)),
            Self::HmacSha256(mac) => Some(tag(mac.clone(), pieces)),
            #[cfg(feature = "curves")]
            Self::Public(_) => None,
        }
    }

    /// Whether any of `signatures` is right. Secrets are compared in constant time.
    pub(super) fn accepts(&self, pieces: &[Cow<'_, [u8]>], signatures: &[Vec<u8>]) -> bool {
        match self {
            Self::Token(secret) => {
                signatures.iter().any(|given| Fingerprint::of(given) == secret.fingerprint())
            }
            Self::HmacSha1(_) | Self::HmacSha256(_) => self
                .sign(pieces)
                .is_some_and(|right| signatures.iter().any(|given| given.ct_eq(&right).into())),
            #[cfg(feature = "curves")]
            Self::Public(key) => key.accepts(pieces, signatures),
        }
    }
}

/// What is wrong with `text` as a secret of any provider.
pub(super) fn paste_mistake(text: &str) -> Option<&'static str> {
    let is_invisible =
        |c: char| c.is_whitespace() || c.is_control() || matches!(c, '\u{feff}' | '\u{200b}');
    if text.is_empty() {
        Some("is empty; give it the value that the sender has")
    } else if text == REDACTED {
        Some("is the placeholder ***; give the real value")
    } else if text.starts_with(is_invisible) || text.ends_with(is_invisible) {
        Some("starts or ends with a space, a line break or an invisible character; remove it")
    } else {
        None
    }
}

fn keyed<M: KeyInit>(key: &[u8]) -> Result<M, &'static str> {
    M::new_from_slice(key).map_err(|_| "has a length that cannot key an HMAC")
}

fn tag(mut mac: impl Mac, pieces: &[Cow<'_, [u8]>]) -> Vec<u8> {
    pieces.iter().for_each(|piece| mac.update(piece));
    mac.finalize().into_bytes().to_vec()
}
