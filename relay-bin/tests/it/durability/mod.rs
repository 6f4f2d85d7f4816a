//! Nothing that was acknowledged is lost: through kills, full disks, restarts and backups.

mod backup;
#[cfg(target_os = "linux")]
mod full_disk;
mod kills;
mod restarts;

use crate::harness::Server;

/// The ids of all that `channel` has kept, oldest first. Adds an event to know where that ends.
async fn replay_ids(server: &Server, channel: &str) -> Vec<String> {
    let end = server.publish(channel, "the end").await;
    let mut stream = server.subscribe(&format!("/{channel}/events?since=start")).await;
    let mut ids = Vec::new();
    loop {
        match stream.event().await["id"].as_str().unwrap() {
            id if id == end => return ids,
            id => ids.push(id.to_owned()),
        }
    }
}
