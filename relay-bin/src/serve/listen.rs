//! The listening socket, and the descriptors that its connections need.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::Context;
use tokio::net::{TcpListener, TcpSocket};

/// Room for all subscribers to come back at once after a restart. The kernel may cap it.
const BACKLOG: u32 = 4096;
/// Descriptors for senders and the store, beside the one that each subscriber takes.
const SPARE_FILES: u64 = 128;

pub(super) fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let bound = try_bind(address);
    let advice = match bound.as_ref().map_err(io::Error::kind) {
        Err(ErrorKind::AddrInUse) => {
            "stop the program that has the port, or choose another with --listen"
        }
        Err(ErrorKind::PermissionDenied) => "choose a port above 1023 with --listen",
        _ => "give --listen an address of this machine",
    };
    bound.with_context(|| format!("cannot listen on {address}; {advice}"))
}

fn try_bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A restart need not wait for old connections to time out. On Windows this would share the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// The URL at which this machine reaches a server that listens on `address`.
pub(super) fn local_url(scheme: &str, mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    format!("{scheme}://{address}")
}

/// Raises the limit on open files as far as is allowed, since the usual 1,024 is soon reached.
pub(super) fn raise_file_limit(max_clients: usize) {
    let needed = SPARE_FILES.saturating_add(max_clients as u64);
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) if limit < needed => tracing::warn!(
            "--max-clients {max_clients} needs about {needed} open files, but the limit is {limit}; \
             raise it with `ulimit -n`, or with LimitNOFILE under systemd"
        ),
        Ok(_) => {}
        Err(error) => tracing::warn!("cannot raise the limit on open files: {error}"),
    }
}
