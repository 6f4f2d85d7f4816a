//! The body of every answer.

use std::convert::Infallible;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use crate::stream::EventStream;

/// A stream is handed over in pieces of this size, so that a slow reader is seen to get on.
const PIECE: usize = 256 * 1024;

/// The body of the relay's answers: some bytes, or an event stream.
pub struct RelayBody {
    ready: Bytes,
    source: Source,
}

enum Source {
    None,
    Events(Box<EventStream>),
    Custom(Pin<Box<dyn Body<Data = Bytes, Error = Infallible> + Send>>),
}

impl RelayBody {
    /// A body that sends what `body` yields, for an [`Extension`](crate::Extension)'s stream.
    pub fn streaming(body: impl Body<Data = Bytes, Error = Infallible> + Send + 'static) -> Self {
        Self { ready: Bytes::new(), source: Source::Custom(Box::pin(body)) }
    }

    pub(crate) fn events(opening: Bytes, stream: EventStream) -> Self {
        Self { ready: opening, source: Source::Events(Box::new(stream)) }
    }

    pub(crate) fn is_endless(&self) -> bool {
        !matches!(self.source, Source::None)
    }

    /// Takes out an event stream and its opening, for writing to a socket directly.
    pub(crate) fn take_events(&mut self) -> Option<(Bytes, Box<EventStream>)> {
        match std::mem::replace(&mut self.source, Source::None) {
            Source::Events(stream) => Some((std::mem::take(&mut self.ready), stream)),
            other => {
                self.source = other;
                None
            }
        }
    }
}

impl From<Bytes> for RelayBody {
    fn from(bytes: Bytes) -> Self {
        Self { ready: bytes, source: Source::None }
    }
}

impl Body for RelayBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let Self { ready, source } = self.get_mut();
        let data = match source {
            Source::None => (!ready.is_empty()).then(|| std::mem::take(ready)),
            Source::Custom(body) => return body.as_mut().poll_frame(cx),
            Source::Events(stream) => {
                if ready.is_empty() {
                    *ready = ready!(stream.poll_chunk(cx)).unwrap_or_default();
                } else {
                    stream.note_progress();
                }
                match ready.len() {
                    0 => None,
                    1..=PIECE => Some(std::mem::take(ready)),
                    _ => Some(ready.split_to(PIECE)),
                }
            }
        };
        Poll::Ready(data.map(|data| Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.ready.is_empty() && !self.is_endless()
    }

    fn size_hint(&self) -> SizeHint {
        if self.is_endless() {
            SizeHint::new()
        } else {
            SizeHint::with_exact(self.ready.len() as u64)
        }
    }
}

impl fmt::Debug for RelayBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RelayBody")
            .field("length", &self.size_hint().exact())
            .finish_non_exhaustive()
    }
}
