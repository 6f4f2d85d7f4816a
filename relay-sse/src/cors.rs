//! Which web pages may read the relay's answers.

use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::{Response, reply};

/// With no origins listed, all are allowed.
#[derive(Debug, Default)]
pub(crate) struct Cors {
    pub(crate) origins: Vec<String>,
}

impl Cors {
    pub(crate) fn allows(&self, origin: &HeaderValue) -> bool {
        self.origins.is_empty()
            || self.origins.iter().any(|own| own.as_bytes().eq_ignore_ascii_case(origin.as_bytes()))
    }

    pub(crate) fn apply(&self, request: &HeaderMap, response: &mut Response) {
        let (origin, headers) = (request.get(ORIGIN), response.headers_mut());
        if self.origins.is_empty() {
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        } else {
            headers.append(VARY, HeaderValue::from_static("Origin"));
            headers.remove(ACCESS_CONTROL_ALLOW_ORIGIN);
            headers.extend(
                origin
                    .filter(|origin| self.allows(origin))
                    .map(|origin| (ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone())),
            );
        }
        if origin.is_some() {
            headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
        }
    }
}

/// Allows whatever a preflight asks for: a webhook may have any method and any header.
pub(crate) fn preflight(request: &HeaderMap) -> Response {
    let mut response =
        reply::with(reply::bare(StatusCode::NO_CONTENT, ""), ACCESS_CONTROL_MAX_AGE, "7200");
    for (asked, allowed, usual) in [
        (ACCESS_CONTROL_REQUEST_METHOD, ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, OPTIONS"),
        (
            ACCESS_CONTROL_REQUEST_HEADERS,
            ACCESS_CONTROL_ALLOW_HEADERS,
            "Content-Type, Authorization, Last-Event-ID",
        ),
    ] {
        response.headers_mut().insert(
            allowed,
            request.get(asked).cloned().unwrap_or(HeaderValue::from_static(usual)),
        );
    }
    response
}
