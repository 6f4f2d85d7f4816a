//! `relay backup`, and starting from what it wrote.

use std::fs;

use super::replay_ids;
use crate::harness::{Process, Server, assert_contains, relay};

#[tokio::test]
async fn a_backup_of_a_running_server_restores() {
    let server = Server::start(&["--channel", "orders"]).await;
    let copied = [server.publish("orders", "1").await, server.publish("orders", "2").await];
    let backup = Process::run(&mut relay(server.dir(), ["backup", "monday.db"])).await;
    assert_eq!(backup.code, Some(0), "{backup:?}");
    assert_contains(&backup.stdout, "Copied 1 channel and 2 events from relay-data to monday.db");
    let later = server.publish("orders", "3").await;

    fs::create_dir(server.dir().join("restored")).unwrap();
    fs::copy(server.dir().join("monday.db"), server.dir().join("restored/relay.db")).unwrap();
    let restored = Server::launch(Server::command(server.dir(), &["--store", "restored"])).await;
    assert_eq!(replay_ids(&restored, "orders").await, copied);
    let mut ahead = restored.subscribe(&format!("/orders/events?since={later}")).await;
    assert_eq!(ahead.event().await["event"], "relay.gap");
}

#[tokio::test]
async fn it_finds_the_folder_as_serve_does() {
    let server = Server::start(&["--store", "etc/kept"]).await;
    fs::write(server.dir().join("etc/relay.toml"), "store = 'kept'").unwrap();
    let backup = |args: &[&str]| relay(server.dir(), ["backup"].iter().chain(args));
    for command in [
        &mut backup(&["1.db", "--store", "etc/kept/"]),
        &mut backup(&["2.db", "--config", "etc/relay.toml"]),
        backup(&["3.db"]).env("RELAY_STORE", "etc/kept"),
        backup(&["4.db"]).env("RELAY_CONFIG", "etc/relay.toml"),
    ] {
        assert_contains(&Process::run(command).await.stdout, "Copied 0 channels");
    }
    for (args, cause) in [
        (&["5.db"][..], "cannot back up relay-data: it has no relay.db"),
        (&["5.db", "--store", "memory"], "only a data folder"),
        (&["-", "--store", "etc/kept"], "standard output"),
        (&["1.db", "--store", "etc/kept"], "1.db: it exists already"),
    ] {
        let refused = Process::run(&mut backup(args)).await;
        assert_eq!(refused.code, Some(1));
        assert_contains(&refused.stderr, cause);
    }
}
