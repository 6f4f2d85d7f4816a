//! Reads request bodies, within limits on size, time and total memory.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use http::StatusCode;
use http_body::Body;
use http_body_util::BodyExt;
use tokio::time::{Instant, timeout_at};

use crate::ApiError;

/// The last eighth of the budget is for bodies up to this size, which a flood of large ones
/// therefore cannot shut out.
pub(crate) const SMALL: usize = 64 * 1024;
/// After its first timeout's worth of time, an upload must average this many bytes a second.
const MIN_RATE: u64 = 4096;

#[derive(Debug)]
pub(crate) struct Uploads {
    pub(crate) budget: usize,
    pub(crate) timeout: Duration,
    pub(crate) held: AtomicUsize,
}

/// Counts a body against the budget until it is dropped.
pub(crate) struct Lease<'a> {
    uploads: &'a Uploads,
    bytes: usize,
}

impl Lease<'_> {
    fn grow_to(&mut self, bytes: usize) -> Result<(), ApiError> {
        let Uploads { budget, held, .. } = self.uploads;
        let limit = if bytes <= SMALL { *budget } else { budget - budget / 8 };
        let more = bytes - self.bytes;
        held.fetch_update(Relaxed, Relaxed, |held| (held + more <= limit).then_some(held + more))
            .map_err(|_| ApiError::unavailable("too many uploads are under way; try again shortly"))?;
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.uploads.held.fetch_sub(self.bytes, Relaxed);
    }
}

impl Uploads {
    pub(crate) async fn read<B: Body>(
        &self,
        body: B,
        limit: usize,
    ) -> Result<(Bytes, Lease<'_>), ApiError> {
        let size = body.size_hint();
        if size.lower() > limit as u64 {
            return Err(too_large(limit));
        }
        let expected = size.upper().map_or(limit, |upper| upper.min(limit as u64) as usize);
        let (mut body, mut buffer) = (pin!(body), Vec::new());
        let mut lease = Lease { uploads: self, bytes: 0 };
        let mut started = None;
        while !body.is_end_stream() {
            // Most bodies are there already, and need no timer.
            let ready = std::future::poll_fn(|cx| match body.as_mut().poll_frame(cx) {
                Poll::Ready(frame) => Poll::Ready(Some(frame.map(|frame| frame.ok()))),
                Poll::Pending => Poll::Ready(None),
            });
            let frame = match ready.await {
                Some(frame) => frame,
                None => {
                    let now = Instant::now();
                    let earned = *started.get_or_insert(now)
                        + Duration::from_secs(buffer.len() as u64 / MIN_RATE);
                    let frame = timeout_at(now.min(earned) + self.timeout, body.frame()).await;
                    frame.map_err(|_| too_slow(self.timeout))?.map(Result::ok)
                }
            };
            let Some(frame) = frame else { break };
            let frame = frame.ok_or_else(|| {
                ApiError::bad_request("the body was cut short or badly chunked; send it again")
            })?;
            let Ok(data) = frame.into_data() else { continue };
            let length = buffer.len() + data.remaining();
            if length > limit {
                return Err(too_large(limit));
            } else if length > buffer.capacity() {
                // Growing with what has arrived makes a false Content-Length cost nothing.
                let capacity = (length * 2).min(expected).max(length);
                lease.grow_to(capacity)?;
                buffer.reserve_exact(capacity - buffer.len());
            }
            buffer.put(data);
        }
        buffer.shrink_to_fit();
        Ok((buffer.into(), lease))
    }
}

fn too_large(limit: usize) -> ApiError {
    let message = match limit % (1 << 20) {
        0 => {
            format!("the body is over the limit of {limit} bytes ({} MiB); send less", limit >> 20)
        }
        _ => format!("the body is over the limit of {limit} bytes; send less"),
    };
    ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message).closing()
}

fn too_slow(timeout: Duration) -> ApiError {
    let message = format!(
        "the body stalled for {timeout:?}, or came at under {MIN_RATE} bytes a second; send it again"
    );
    ApiError::new(StatusCode::REQUEST_TIMEOUT, message).closing()
}
