//! Writes an event stream straight to its socket. That frees the 16 KiB of buffers that hyper
//! holds for each connection, and needs no chunked framing: the stream ends when the socket does.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes};
use http::{HeaderMap, StatusCode};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep};

use crate::Response;
use crate::stream::EventStream;

/// One write carries at most this many chunks, and no more once it has this many bytes.
const MAX_CHUNKS: usize = 32;
const MAX_BYTES: usize = 512 * 1024;

/// An event stream whose head has yet to be sent.
pub(super) struct Takeover {
    opening: Bytes,
    stream: Box<EventStream>,
}

impl Takeover {
    /// Takes the event stream out of `response`, if it has one.
    pub(super) fn of(response: &mut Response) -> Option<Self> {
        let (opening, stream) = response.body_mut().take_events()?;
        Some(Self {
            opening: last_response(response.status(), response.headers(), &opening),
            stream,
        })
    }

    pub(super) fn onto<T>(self, io: T, stall_timeout: Duration) -> Pump<T> {
        Pump {
            io,
            stream: self.stream,
            unsent: [self.opening].into(),
            stall: None,
            stall_timeout,
            ended: false,
        }
    }
}

/// An HTTP/1.1 response that ends with its connection.
pub(super) fn last_response(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Bytes {
    let date = httpdate::fmt_http_date(SystemTime::now());
    let mut out =
        format!("HTTP/1.1 {status}\r\ndate: {date}\r\nconnection: close\r\n").into_bytes();
    for (name, value) in headers {
        out.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
    }
    out.extend([b"\r\n", body].concat());
    out.into()
}

/// Completes when the stream has ended, or the client has left or stalled.
pub(super) struct Pump<T> {
    io: T,
    stream: Box<EventStream>,
    /// What the socket has not taken yet. It is allocated only while there is some.
    unsent: VecDeque<Bytes>,
    /// Runs while the socket takes nothing.
    stall: Option<Pin<Box<Sleep>>>,
    stall_timeout: Duration,
    ended: bool,
}

impl<T: AsyncRead + AsyncWrite + Unpin> Pump<T> {
    /// Ready once the client has closed its end. Whatever it sends is dropped.
    fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut space = [0; 64];
        loop {
            let mut buffer = ReadBuf::new(&mut space);
            ready!(Pin::new(&mut self.io).poll_read(cx, &mut buffer))?;
            if buffer.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
        }
    }

    /// Ready once the socket has taken everything.
    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            let mut written = ready!(write(&mut self.io, cx, self.unsent.iter()))?;
            self.stall = None;
            self.stream.note_progress();
            self.unsent.retain_mut(|chunk| keep_rest(chunk, &mut written));
            if self.unsent.is_empty() {
                self.unsent = VecDeque::new();
            }
        }
        Pin::new(&mut self.io).poll_flush(cx)
    }

    /// Offers the socket all that is waiting, in one write. Says whether more may be waiting.
    fn write_waiting(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let mut chunks = [const { None }; MAX_CHUNKS];
        let (mut count, mut bytes, mut more) = (0, 0, true);
        while more && count < MAX_CHUNKS && bytes < MAX_BYTES {
            match self.stream.poll_chunk(cx) {
                Poll::Ready(Some(chunk)) => {
                    bytes += chunk.len();
                    chunks[count] = Some(chunk);
                    count += 1;
                    more = !self.stream.is_caught_up();
                }
                Poll::Ready(None) => (self.ended, more) = (true, false),
                Poll::Pending => more = false,
            }
        }
        if count > 0 {
            let mut written = match write(&mut self.io, cx, chunks[..count].iter().flatten()) {
                Poll::Ready(written) => written?,
                Poll::Pending => 0,
            };
            if written < bytes {
                self.unsent.extend(chunks.into_iter().flatten());
                self.unsent.retain_mut(|chunk| keep_rest(chunk, &mut written));
                return Ok(true);
            }
        }
        Ok(more)
    }
}

fn write<'a, T: AsyncWrite + Unpin>(
    io: &mut T,
    cx: &mut Context<'_>,
    chunks: impl Iterator<Item = &'a Bytes>,
) -> Poll<io::Result<usize>> {
    let mut slices = [IoSlice::new(&[]); MAX_CHUNKS];
    let count =
        slices.iter_mut().zip(chunks).map(|(slice, chunk)| *slice = IoSlice::new(chunk)).count();
    let written = ready!(match &slices[..count] {
        [only] => Pin::new(io).poll_write(cx, only),
        several => Pin::new(io).poll_write_vectored(cx, several),
    })?;
    Poll::Ready(if written == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(written) })
}

/// Takes what was `written` off `chunk`, and says whether any of it is left.
fn keep_rest(chunk: &mut Bytes, written: &mut usize) -> bool {
    let taken = chunk.len().min(*written);
    chunk.advance(taken);
    *written -= taken;
    !chunk.is_empty()
}

impl<T: AsyncRead + AsyncWrite + Unpin> Future for Pump<T> {
    type Output = io::Result<()>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let pump = self.get_mut();
        if let Poll::Ready(closed) = pump.poll_closed(cx) {
            return Poll::Ready(closed);
        }
        let mut more = true;
        while pump.poll_sent(cx)?.is_ready() {
            pump.stall = None;
            if pump.ended {
                return Pin::new(&mut pump.io).poll_shutdown(cx);
            } else if !more {
                return Poll::Pending;
            }
            more = pump.write_waiting(cx)?;
        }
        ready!(
            pump.stall.get_or_insert_with(|| Box::pin(sleep(pump.stall_timeout))).as_mut().poll(cx)
        );
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}
