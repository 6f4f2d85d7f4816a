//! Which credential goes where.

use serde_json::json;
use tempfile::TempDir;

use super::app::{App, closed_port};
use super::{beside, fails, succeeds};
use crate::harness::{ADMIN_KEY, Process, Server, assert_contains};

#[tokio::test]
async fn the_local_servers_key_is_found_and_goes_nowhere_else() {
    let dir = TempDir::new().unwrap();
    let server = Server::launch(Server::command(dir.path(), &[])).await;
    succeeds(&mut beside(&server, "channels create closed")).await;
    succeeds(&mut beside(
        &server,
        &format!("history localhost:{}/h/closed", server.address.port()),
    ))
    .await;

    let mut other = App::start();
    for line in ["channels list --url URL", "history URL/closed", "channels test URL/closed"] {
        let _process = Process::spawn(&mut beside(&server, &line.replace("URL", &other.url(""))));
        assert_eq!(other.hit().await.header("authorization"), None, "{line}");
    }
}

#[tokio::test]
async fn the_nearest_credential_wins_and_a_set_key_stays_with_its_relay() {
    let (server, mut relay) = (Server::start(&[]).await, App::start());
    let (own, elsewhere) = (relay.url(""), server.url(""));
    for (words, url, token, expected) in [
        ("URL/x?token=query --token -flag", &own, "variable", Some("Bearer -flag")),
        ("x/events?token=query", &own, "variable", Some("Bearer query")),
        ("x -k key-flag", &own, "variable", Some("Bearer key-flag")),
        ("/h/x", &own, "variablé\r\n", Some("Bearer variablé")),
        ("URL/h/x", &own, "", Some("Bearer set-key")),
        ("URL/h/x", &elsewhere, "", None),
    ] {
        let mut command = beside(&server, &format!("history {}", words.replace("URL", &own)));
        command.env("RELAY_URL", url).env("RELAY_TOKEN", token).env("RELAY_ADMIN_KEY", "set-key");
        let _process = Process::spawn(&mut command);
        let hit = relay.hit().await;
        assert_eq!(
            (hit.head.uri.path(), hit.header("authorization").as_deref()),
            ("/x/history", expected),
            "{words}"
        );
    }
}

#[tokio::test]
async fn a_set_key_does_not_follow_an_admin_command_to_another_relay() {
    let (server, mut other) = (Server::start(&[]).await, App::start());
    let mut command = beside(&server, &format!("channels show {}", other.url("/h/x")));
    command.env("RELAY_URL", server.url("")).env("RELAY_ADMIN_KEY", "set-key");
    let _process = Process::spawn(&mut command);
    assert_eq!(other.hit().await.header("authorization"), None);
}

#[tokio::test]
async fn a_profile_of_hookstreams_gives_the_address_and_the_key() {
    let (home, remote) = (Server::start(&[]).await, Server::start(&["--channel", "far"]).await);
    let folder = home.dir().join(".config/hookstream-cli");
    std::fs::create_dir_all(&folder).unwrap();
    let profiles = json!({ "prod": { "url": remote.url("/"), "adminKey": ADMIN_KEY } });
    std::fs::write(folder.join("config.json"), profiles.to_string()).unwrap();
    assert_contains(&succeeds(&mut beside(&home, "channels -p prod list")).await, "far");
    fails(&mut beside(&home, "channels list -p test"), 2, "no profile `test`").await;
}

#[tokio::test]
async fn each_kind_of_failure_has_its_code_and_its_next_step() {
    let (server, port, mut other) = (Server::start(&[]).await, closed_port(), App::start());
    fails(&mut beside(&server, "channels list"), 4, "RELAY_ADMIN_KEY").await;
    fails(
        &mut beside(&server, &format!("channels list -u {}", port.local_addr().unwrap())),
        3,
        "relay serve",
    )
    .await;
    fails(
        &mut beside(&server, &format!("channels list -u https://{}", server.address)),
        3,
        "cannot reach",
    )
    .await;

    let mut command = beside(&server, &format!("channels list -u {}", other.address));
    let redirect =
        async { other.hit().await.answer(301, &[("location", "https://relay.test/x")], "") };
    tokio::join!(fails(&mut command, 3, "redirects to https://relay.test/x"), redirect);
}
