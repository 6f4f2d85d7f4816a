//! More connections than the process may have files.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::harness::{Server, assert_contains, within};

const LIMIT: usize = 64;

async fn post(connection: &mut TcpStream, body: u8) -> String {
    let request = format!("POST /demo HTTP/1.1\r\nHost: relay\r\nContent-Length: 1\r\n\r\n{body}");
    connection.write_all(request.as_bytes()).await.unwrap();
    let mut answer = String::new();
    while !answer.ends_with('}') {
        answer.push(within("an answer", connection.read_u8()).await.unwrap().into());
    }
    answer
}

async fn survives_running_out(store: &str) {
    let dir = tempfile::tempdir().unwrap();
    let script = format!(
        r#"ulimit -n {LIMIT} && exec "$0" serve --listen 0 --channel demo --store {store}"#
    );
    let mut command = Command::new("sh");
    command.args(["-c", &script, env!("CARGO_BIN_EXE_relay")]).current_dir(&dir);
    let mut server = Server::launch(command).await;
    let connect = async || TcpStream::connect(server.address).await.unwrap();

    let mut stream = server.subscribe("/demo/events").await;
    let mut sender = connect().await;
    let mut crowd = Vec::new();
    for _ in 0..LIMIT {
        crowd.push(connect().await);
    }
    server.process.stderr.wait_for("raise the limit on open files").await;

    // Those who are in are served all along, and one who waits is served once there is room.
    assert_contains(&post(&mut sender, 1).await, "200 OK");
    assert_eq!(stream.event().await["payload"], 1);
    let mut waiting = connect().await;
    drop(crowd);
    assert_contains(&post(&mut waiting, 2).await, "200 OK");
    assert_eq!(stream.event().await["payload"], 2);

    assert_eq!(server.process.stop().await.code, Some(0));
}

#[tokio::test]
async fn a_relay_in_memory_survives_running_out_of_descriptors() {
    survives_running_out("memory").await;
}

#[tokio::test]
async fn a_relay_on_disk_survives_running_out_of_descriptors() {
    survives_running_out("data").await;
}
