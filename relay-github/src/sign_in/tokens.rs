//! The two kinds of JWT: a user's, and a channel's.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jsonwebtoken::crypto::{CryptoProvider, rust_crypto};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use relay_core::{Channel, Secret};
use relay_ws::User;
use serde::{Deserialize, Serialize};

use crate::digest;

const TERM: Duration = Duration::from_secs(24 * 3600);
const USER: &str = "relay:user";
const CHANNEL: &str = "relay:channel";
/// Ours are far shorter. Every webhook's `Authorization` is tried, so the rest must be cheap.
const MAX_LENGTH: usize = 1024;

pub(super) struct Tokens {
    encoding: EncodingKey,
    decoding: DecodingKey,
    validation: Validation,
}

#[derive(Serialize, Deserialize)]
struct Claims {
    /// GitHub's number for the user, which unlike a login never changes hands; or the channel's id.
    sub: String,
    aud: String,
    iat: u64,
    exp: u64,
    /// Tells a channel from a later one of its name.
    #[serde(skip_serializing_if = "Option::is_none")]
    life: Option<String>,
}

impl Claims {
    fn expires(&self) -> Option<SystemTime> {
        UNIX_EPOCH
            .checked_add(Duration::from_secs(self.exp))
            .filter(|expires| *expires > SystemTime::now())
    }
}

impl Tokens {
    pub(super) fn new(key: &Secret) -> Option<Self> {
        // If another crate turns on a second backend, the library chooses neither, and panics.
        if CryptoProvider::try_get_default().is_none() {
            _ = rust_crypto::DEFAULT_PROVIDER.install_default();
        }
        let key = Some(key.expose()).filter(|key| !key.trim().is_empty())?.as_bytes();
        // It checks the algorithm and the signature. Masking must know an expired token too.
        let mut validation = Validation::new(Algorithm::HS256);
        (validation.validate_exp, validation.validate_aud) = (false, false);
        Some(Self {
            encoding: EncodingKey::from_secret(key).ok()?,
            decoding: DecodingKey::from_secret(key).ok()?,
            validation,
        })
    }

    pub(super) fn for_user(&self, id: u64) -> Option<Secret> {
        self.sign(USER, id.to_string(), None, None)
    }

    pub(super) fn for_channel(
        &self,
        channel: &Channel,
        expires: Option<SystemTime>,
    ) -> Option<Secret> {
        self.sign(CHANNEL, channel.id().to_string(), Some(life(channel)), expires)
    }

    pub(super) fn user(&self, token: &[u8]) -> Option<User> {
        let claims = self.read(token).filter(|claims| claims.aud == USER)?;
        Some(User::new(format!("github:{}", claims.sub), claims.expires()?))
    }

    pub(super) fn opens_until(&self, token: &[u8], channel: &Channel) -> Option<SystemTime> {
        let claims = self
            .read(token)
            .filter(|claims| claims.aud == CHANNEL && claims.sub == channel.id().as_str())?;
        claims.expires().filter(|_| claims.life == Some(life(channel)))
    }

    pub(super) fn is_own(&self, token: &[u8]) -> bool {
        self.read(token).is_some()
    }

    fn sign(
        &self,
        audience: &str,
        sub: String,
        life: Option<String>,
        expires: Option<SystemTime>,
    ) -> Option<Secret> {
        let now = SystemTime::now();
        let (iat, exp) =
            (since_epoch(now).as_secs(), since_epoch(expires.unwrap_or(now + TERM)).as_secs());
        let claims = Claims { sub, aud: audience.into(), iat, exp, life };
        jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &self.encoding)
            .ok()
            .map(Into::into)
    }

    fn read(&self, token: &[u8]) -> Option<Claims> {
        let token = Some(token).filter(|token| token.len() <= MAX_LENGTH)?;
        Some(jsonwebtoken::decode(token, &self.decoding, &self.validation).ok()?.claims)
    }
}

/// A tunnel's own token is random, so this differs even within a millisecond. Changing that token
/// shuts out all the JWTs that were given for the channel.
fn life(channel: &Channel) -> String {
    let config = channel.config();
    let created = since_epoch(channel.created_at()).as_millis();
    digest(format!("{created} {}", config.token().map_or("", Secret::expose)))[..22].to_owned()
}

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}
