//! `/new`: a fresh channel with a name that nobody can guess.

use http::header::LOCATION;
use http::{HeaderValue, Method, StatusCode};
use relay_core::{ChannelConfig, ChannelError, ChannelKind, Secret};

use crate::wire::Object;
use crate::{ApiError, Call, Outcome, reply};

pub(super) async fn create(call: &Call) -> Outcome {
    if !call.relay().has_auto_channels() {
        if call.credential().is_none() {
            let message = "this relay makes channels only for the admin key; send it, or start the relay with automatic channels";
            return Err(ApiError::new(StatusCode::UNAUTHORIZED, message));
        }
        call.authorize_admin()?;
    }
    let name = Secret::generate().map_err(ApiError::unavailable)?;
    let config = ChannelConfig::new(name.expose()[..22].parse().map_err(ChannelError::from)?);
    let channel = call.relay().create_channel_as(config, ChannelKind::Automatic).await?;
    let body = Object::build(|object| _ = object.value("channel_id", channel.id().as_str()));
    if call.head.method != Method::HEAD && !call.accepts("text/html") {
        return Ok(reply::private_json(StatusCode::OK, body));
    }
    let location = HeaderValue::try_from(format!("{}/{}", call.base_url(), channel.id()))
        .map_err(ApiError::bad_request)?;
    let mut response = reply::private_json(StatusCode::TEMPORARY_REDIRECT, body);
    response.headers_mut().insert(LOCATION, location);
    Ok(response)
}
