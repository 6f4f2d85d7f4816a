//! A connection's socket, wrapped so that its task can see what hyper is waiting for.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::StatusCode;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;

use super::takeover::Takeover;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Phase {
    /// Waiting for a request's head, of which some has come unless the connection is new.
    #[default]
    Head,
    /// The service is at work, and has its own deadlines; or its answer has no end.
    Serving,
    /// Between requests.
    Idle,
}

/// What the socket, the service and the connection's task tell each other. All three run on that
/// task, so the lock is never contended.
#[derive(Default)]
pub(super) struct Activity {
    pub(super) phase: Phase,
    /// Ticks of the watchdog since the phase began, or since a write got on.
    pub(super) ticks: u32,
    pub(super) has_read: bool,
    pub(super) has_served: bool,
    pub(super) write_blocked: bool,
    /// Whether the client may still be sending a request that was refused.
    pub(super) refused: bool,
    /// The status of a bare error that hyper wrote, which we kept back to say it better.
    pub(super) unparsed: Option<StatusCode>,
    pub(super) takeover: Option<Takeover>,
}

impl Activity {
    pub(super) fn enter(&mut self, phase: Phase) {
        (self.phase, self.ticks) = (phase, 0);
    }
}

pub(super) struct Link<T> {
    pub(super) io: T,
    pub(super) activity: Arc<Mutex<Activity>>,
    /// Here, so that a connection counts against the cap after an upgrade too.
    pub(super) permit: OwnedSemaphorePermit,
}

impl<T: AsyncRead + Unpin> AsyncRead for Link<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let poll = Pin::new(&mut self.io).poll_read(cx, buf);
        if buf.filled().len() > before {
            let mut activity = self.activity.lock();
            activity.has_read = true;
            if activity.phase == Phase::Idle && !activity.write_blocked {
                activity.enter(Phase::Head);
            }
        }
        poll
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Link<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { io, activity, .. } = self.get_mut();
        let mut activity = activity.lock();
        if let ([only], Phase::Head) = (bufs, activity.phase)
            && let Some(status) = bare_error(only)
        {
            activity.unparsed = Some(status);
            return Poll::Ready(Ok(only.len()));
        }
        let poll = Pin::new(io).poll_write_vectored(cx, bufs);
        if poll.is_ready() || !activity.write_blocked {
            activity.ticks = 0;
        }
        activity.write_blocked = poll.is_pending();
        poll
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.activity.lock().unparsed.is_some() {
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

/// The status, if `bytes` is the answer with no body that hyper gives to a head it cannot parse.
fn bare_error(bytes: &[u8]) -> Option<StatusCode> {
    let status = StatusCode::from_bytes(bytes.strip_prefix(b"HTTP/1.1 ")?.get(..3)?).ok()?;
    (status.is_client_error() && bytes.ends_with(b"\r\n\r\n")).then_some(status)
}
