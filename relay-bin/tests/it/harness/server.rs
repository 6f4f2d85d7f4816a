//! `relay serve` on a free port, in a folder of its own.

use std::net::SocketAddr;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;
use tokio::process::Command;

use super::{Call, EventStream, Process, Reply, relay};

/// The admin key of every server that [`Server::start`] starts.
pub(crate) const ADMIN_KEY: &str = "the-admin-key-of-the-tests";

pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) address: SocketAddr,
    command: Command,
    /// Last, so that the process is gone before its folder is.
    own_dir: Option<TempDir>,
}

impl Server {
    /// `relay serve ARGS…` with [`ADMIN_KEY`], in a fresh folder.
    pub(crate) async fn start(args: &[&str]) -> Self {
        let dir = TempDir::new().unwrap();
        let mut command = Self::command(dir.path(), args);
        command.env("RELAY_ADMIN_KEY", ADMIN_KEY);
        Self { own_dir: Some(dir), ..Self::launch(command).await }
    }

    /// `relay serve ARGS…` in `dir` on a free port, to adjust and then [`launch`](Self::launch).
    pub(crate) fn command(dir: &Path, args: &[&str]) -> Command {
        let mut command = relay(dir, ["serve"].iter().chain(args));
        command.env("RELAY_LISTEN", "127.0.0.1:0");
        command
    }

    /// Runs `command` and waits for its banner.
    pub(crate) async fn launch(mut command: Command) -> Self {
        let (process, address) = spawn(&mut command).await;
        Self { process, address, command, own_dir: None }
    }

    /// Starts it again on the same port and folder, with SIGKILL first if it still runs.
    pub(crate) async fn restart(&mut self) {
        self.process.kill().await;
        (self.process, self.address) =
            spawn(self.command.env("RELAY_LISTEN", self.address.to_string())).await;
    }

    /// Its working folder.
    pub(crate) fn dir(&self) -> &Path {
        self.own_dir
            .as_ref()
            .map(TempDir::path)
            .or(self.command.as_std().get_current_dir())
            .unwrap()
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub(crate) fn call(&self, method: &str, path: &str) -> Call {
        Call::new(self.address, method, path)
    }

    pub(crate) async fn get(&self, path: &str) -> Reply {
        self.call("GET", path).send().await
    }

    /// Sends a webhook that must be accepted, and gives its id.
    pub(crate) async fn publish(&self, channel: &str, body: impl AsRef<[u8]>) -> String {
        let reply = self.call("POST", &format!("/h/{channel}")).body(body).send().await;
        reply.expect(200).json()["id"].as_str().unwrap().to_owned()
    }

    /// Opens a stream that must be allowed.
    pub(crate) async fn subscribe(&self, path: &str) -> EventStream {
        self.call("GET", path).stream().await
    }

    pub(crate) async fn create_channel(&self, channel: Value) {
        self.call("POST", "/admin/channels")
            .bearer(ADMIN_KEY)
            .json(&channel)
            .send()
            .await
            .expect(201);
    }
}

async fn spawn(command: &mut Command) -> (Process, SocketAddr) {
    let process = Process::spawn(command);
    assert!(
        process.stdout.shows("\n\n").await,
        "the server did not start:\n{}",
        process.stderr.text()
    );
    let banner = process.stdout.text();
    let address = banner.lines().next().and_then(|line| line.rsplit_once("://")?.1.parse().ok());
    (process, address.expect("the banner's first line ends in the address"))
}
