//! The least that a server can do: one epoll loop that stores nothing, checks nothing, and makes
//! one write to each subscriber in each turn.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;

use anyhow::Result;
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use slab::Slab;

use crate::load::content_length;

const LISTENER: Token = Token(usize::MAX);
const ACCEPTED: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
const STREAM: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n";

struct Client {
    socket: TcpStream,
    /// The start of a request, or what a subscriber's socket had no room for.
    held: Vec<u8>,
    subscribed: bool,
}

pub(super) fn serve(address: SocketAddr) -> Result<()> {
    let mut poll = Poll::new()?;
    let mut listener = TcpListener::bind(address)?;
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    let mut clients = Slab::<Client>::new();
    let (mut ready, mut buffer, mut frames) =
        (Events::with_capacity(1024), vec![0; 64 * 1024], Vec::new());
    loop {
        match poll.poll(&mut ready, None) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            polled => polled?,
        }
        for token in ready.iter().map(|event| event.token()) {
            if token == LISTENER {
                while let Ok((mut socket, _)) = listener.accept() {
                    socket.set_nodelay(true)?;
                    let token = Token(clients.vacant_key());
                    poll.registry().register(
                        &mut socket,
                        token,
                        Interest::READABLE | Interest::WRITABLE,
                    )?;
                    clients.insert(Client { socket, held: Vec::new(), subscribed: false });
                }
            } else if let Some(client) = clients.get_mut(token.0) {
                let served = if client.subscribed {
                    client.send(&[])
                } else {
                    client.read(&mut buffer, &mut frames)
                };
                if served.is_err() {
                    clients.remove(token.0);
                }
            }
        }
        if !frames.is_empty() {
            clients.retain(|_, client| !client.subscribed || client.send(&frames).is_ok());
            frames.clear();
        }
    }
}

impl Client {
    fn read(&mut self, buffer: &mut [u8], frames: &mut Vec<u8>) -> io::Result<()> {
        loop {
            let length = match self.socket.read(buffer) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                read => read?,
            };
            self.held.extend_from_slice(&buffer[..length]);
            if length < buffer.len() {
                break;
            }
        }
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut request = httparse::Request::new(&mut headers);
        let httparse::Status::Complete(start) =
            request.parse(&self.held).map_err(io::Error::other)?
        else {
            return Ok(());
        };
        let Some(length) = content_length(request.headers) else {
            (self.subscribed, self.held) = (true, Vec::new());
            return self.send(STREAM);
        };
        if let Some(body) = self.held.get(start..start + length) {
            [b"data: ", body, b"\n\n"].iter().for_each(|part| frames.extend_from_slice(part));
            self.held.clear();
            self.socket.write_all(ACCEPTED)?;
        }
        Ok(())
    }

    fn send(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let written = write_some(&self.socket, &self.held)?;
        self.held.drain(..written);
        if self.held.is_empty() {
            bytes = &bytes[write_some(&self.socket, bytes)?..];
        }
        self.held.extend_from_slice(bytes);
        Ok(())
    }
}

fn write_some(mut socket: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    if bytes.is_empty() {
        return Ok(0);
    }
    socket
        .write(bytes)
        .or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(0) } else { Err(error) })
}
