//! A subscriber that resumes, and checks the backlog that it gets.

use std::net::SocketAddr;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::body::Scanner;
use super::{READ_BYTES, STALL};

/// Subscribes at `path`, and returns once exactly the events numbered `expected` have come in order.
pub async fn replay(address: SocketAddr, path: &str, mut expected: Range<usize>) -> Result<()> {
    let mut socket = TcpStream::connect(address).await?;
    socket.write_all(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes()).await?;
    let (mut scanner, mut buffer) = (Scanner::default(), vec![0; READ_BYTES]);
    while !expected.is_empty() {
        let read = tokio::time::timeout(STALL, socket.read(&mut buffer)).await;
        let length = read.with_context(|| format!("events {expected:?} never came"))??;
        ensure!(length > 0, "the stream ended without events {expected:?}");
        scanner.feed(&buffer[..length], |sequence| {
            ensure!(expected.next() == Some(sequence), "event {sequence} came out of turn");
            Ok(())
        })?;
    }
    Ok(())
}
