//! Public keys, for providers that keep the private one.

use std::borrow::Cow;

use base64::Engine;
use p256::ecdsa::signature::hazmat::PrehashVerifier;
use p256::pkcs8::DecodePublicKey;
use sha2::{Digest, Sha256};

use super::key::Curve;
use super::scheme::BASE64;

pub(super) enum PublicKey {
    Ed25519(ed25519_dalek::VerifyingKey),
    P256(p256::ecdsa::VerifyingKey),
}

impl PublicKey {
    pub(super) fn new(curve: Curve, text: &str) -> Result<Self, &'static str> {
        match curve {
            Curve::Ed25519Hex => (hex::decode(text).ok().and_then(Self::ed25519))
                .ok_or("must be the application's public key, which is 64 hex digits"),
            Curve::Ed25519Base64 => (text.strip_prefix("whpk_"))
                .and_then(|key| Self::ed25519(BASE64.decode(key).ok()?))
                .ok_or("must be `whpk_` and then an Ed25519 public key in base64"),
            Curve::P256 => Self::p256(text).ok_or("must be the verification key, a P-256 public key in base64 that starts with `MFkw`"),
        }
    }

    fn ed25519(bytes: Vec<u8>) -> Option<Self> {
        let key = ed25519_dalek::VerifyingKey::try_from(bytes.as_slice()).ok()?;
        (!key.is_weak()).then_some(Self::Ed25519(key))
    }

    /// Takes the key bare or as PEM.
    fn p256(text: &str) -> Option<Self> {
        let bare = text
            .trim_start_matches("-----BEGIN PUBLIC KEY-----")
            .trim_end_matches("-----END PUBLIC KEY-----");
        let der = BASE64.decode(bare.split_whitespace().collect::<String>()).ok()?;
        p256::ecdsa::VerifyingKey::from_public_key_der(&der).ok().map(Self::P256)
    }

    pub(super) fn accepts(&self, pieces: &[Cow<'_, [u8]>], signatures: &[Vec<u8>]) -> bool {
        match self {
            Self::Ed25519(key) => {
                let signed = pieces.concat();
                let mut parsed = signatures
                    .iter()
                    .filter_map(|bytes| ed25519_dalek::Signature::from_slice(bytes).ok());
                parsed.any(|signature| key.verify_strict(&signed, &signature).is_ok())
            }
            Self::P256(key) => {
                let digest = pieces.iter().fold(Sha256::new(), Digest::chain_update).finalize();
                let mut parsed = signatures
                    .iter()
                    .filter_map(|bytes| p256::ecdsa::Signature::from_der(bytes).ok());
                parsed.any(|signature| key.verify_prehash(&digest, &signature).is_ok())
            }
        }
    }
}
