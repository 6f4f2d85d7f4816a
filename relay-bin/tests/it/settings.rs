//! Flags, variables and the config file's keys, and which of them wins.

use tempfile::TempDir;

use crate::harness::{Process, Server, assert_contains, relay};

const FILE: &str =
    "store = 'memory'\nchannel = ['demo']\nheartbeat = '1s'\npublic-log-stream = true\n";

async fn start(args: &[&str], variables: &[(&str, &str)]) -> Server {
    let dir = TempDir::new().unwrap();
    std::fs::write(dir.path().join("relay.toml"), FILE).unwrap();
    let mut command = Server::command(dir.path(), args);
    command.env("RELAY_CONFIG", "relay.toml").envs(variables.iter().copied());
    Server::launch(command).await
}

#[tokio::test]
async fn a_flag_beats_the_variable_which_beats_the_file() {
    for (args, variable, millis) in [
        (&[][..], "", "1000"),
        (&[], "2s\r", "2000"),
        (&["--heartbeat", "3s"], "2s", "3000"),
        (&["--heartbeat", "30s"], "rubbish", "30000"),
    ] {
        let server = start(args, &[("RELAY_HEARTBEAT", variable)]).await;
        assert_eq!(server.subscribe("/demo/events").await.headers["x-relay-heartbeat"], millis);
    }
}

#[tokio::test]
async fn a_switch_that_the_file_turns_on_can_be_turned_off() {
    start(&[], &[]).await.subscribe("/log-stream").await;
    start(&[], &[("RELAY_PUBLIC_LOG_STREAM", "No")]).await.get("/log-stream").await.expect(401);
    let server = start(&["--public-log-stream=false"], &[("RELAY_PUBLIC_LOG_STREAM", "1")]).await;
    server.get("/log-stream").await.expect(401);
}

#[tokio::test]
async fn a_list_in_a_variable_replaces_that_of_the_file() {
    let server = start(&[], &[("RELAY_CHANNEL", "a, b,")]).await;
    for (channel, status) in [("a", 200), ("b", 200), ("demo", 404)] {
        server.get(&format!("/{channel}/history")).await.expect(status);
    }
}

#[tokio::test]
async fn a_bad_variable_is_named_and_its_value_is_not() {
    for (name, message) in [
        ("RELAY_MAX_BODY", "bad value: write a size"),
        ("RELAY_AUTO_CHANNELS", "bad value: write one of true, false"),
        ("RELAY_LOG_LEVEL", "bad value: write one of error, warn, info, debug"),
        ("RELAY_ADMIN_KEY", "the admin key holds a space"),
        ("RELAY_READ_KEY", "the read key holds a space"),
        ("RELAY_PUBLIC_URL", "the public URL must look like"),
    ] {
        let dir = TempDir::new().unwrap();
        let output = Process::run(Server::command(dir.path(), &[]).env(name, "hush hush")).await;
        assert_eq!(output.code, Some(2));
        assert_contains(&output.stderr, &format!("error: {name}: {message}"));
        assert!(!output.stderr.contains("hush"), "{output:?}");
    }
}

#[tokio::test]
async fn help_shows_no_secret_and_the_manual_names_each_flag() {
    let dir = TempDir::new().unwrap();
    std::fs::write(dir.path().join("relay.toml"), "read-key = 'hush-hush'").unwrap();
    let mut command = relay(dir.path(), ["serve", "--config", "relay.toml", "--help"]);
    let help = Process::run(command.env("RELAY_ADMIN_KEY", "hush-hush")).await;
    assert_eq!(help.code, Some(0));
    assert!(!help.stdout.contains("hush"), "{help:?}");

    let manual = include_str!("../../../docs/configuration.md");
    let flags = help
        .stdout
        .lines()
        .filter_map(|line| line.strip_prefix("      --")?.split([' ', '[']).next());
    let (documented, missing): (Vec<_>, Vec<_>) =
        flags.partition(|flag| manual.contains(&format!("`--{flag}`")));
    assert!(
        documented.contains(&"listen") && missing.is_empty(),
        "docs/configuration.md lacks {missing:?}"
    );
}
