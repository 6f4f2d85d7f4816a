//! Reads a stream of Server-Sent Events.

use bytes::BytesMut;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{HeaderMap, Response};
use serde_json::Value;

use super::within;

pub(crate) struct EventStream {
    pub(crate) headers: HeaderMap,
    body: Incoming,
    unread: BytesMut,
}

impl EventStream {
    pub(super) fn new(response: Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        Self { headers: head.headers, body, unread: BytesMut::new() }
    }

    /// The next frame's text, comments too, or `None` once the stream has ended or been cut.
    pub(crate) async fn frame(&mut self) -> Option<String> {
        let mut searched = 0;
        loop {
            if let Some(at) = self.unread[searched..].windows(2).position(|pair| pair == b"\n\n") {
                let frame = self.unread.split_to(searched + at + 2);
                return Some(
                    str::from_utf8(&frame).expect("SSE is UTF-8").trim_end_matches('\n').to_owned(),
                );
            }
            searched = self.unread.len().saturating_sub(1);
            let chunk = within("a frame", self.body.frame()).await?.ok()?;
            self.unread.extend_from_slice(chunk.data_ref()?);
        }
    }

    /// The JSON of the next frame that has data, or `None` once the stream has ended or been cut.
    pub(crate) async fn try_event(&mut self) -> Option<Value> {
        within("an event", async {
            loop {
                if let Some(data) =
                    self.frame().await?.lines().find_map(|line| line.strip_prefix("data: "))
                {
                    return Some(serde_json::from_str(data).expect("an event's data is JSON"));
                }
            }
        })
        .await
    }

    /// The JSON of the next frame that has data.
    pub(crate) async fn event(&mut self) -> Value {
        self.try_event().await.expect("the stream ended before the event")
    }
}
