//! `relay tail`, `history`, `replay` and `completions`, and what all commands print.

use std::process::Stdio;

use serde_json::json;

use super::app::App;
use super::{beside, fails, forwarding, json_lines, succeeds};
use crate::harness::{Process, Server, assert_contains, within};

#[tokio::test]
async fn tail_follows_across_a_restart_and_keeps_every_digit() {
    let mut server = Server::start(&["--channel", "demo"]).await;
    server.publish("demo", "before").await;
    let mut tail = Process::spawn(&mut beside(&server, "tail demo -n 2"));
    tail.stderr.wait_for("Watching").await;
    server.restart().await;
    server.publish("demo", "{\"id\":\n9007199254740993}").await;
    server.publish("demo", b"\xff").await;
    let output = tail.wait().await;
    let lines: Vec<_> = output.stdout.lines().collect();
    assert!(
        lines[0].ends_with(r#"{"id":9007199254740993}"#) && lines[1].ends_with(r#"base64 "/w==""#),
        "{lines:?}"
    );

    let all = succeeds(&mut beside(&server, "tail demo --since start --request -n 1")).await;
    assert_eq!(json_lines(&all)[0]["body"], "before");
}

#[tokio::test]
async fn history_lists_filters_and_saves_and_replay_sends_again() {
    let server = Server::start(&["--channel", "demo"]).await;
    fails(&mut beside(&server, "replay demo last"), 5, "history is empty").await;
    let ids =
        [server.publish("demo", "needle").await, server.publish("demo", "a\r\n\x1b[0m").await];
    let run = async |line: &str| succeeds(&mut beside(&server, line)).await;

    let newest = Process::run(&mut beside(&server, "history demo -n 1")).await;
    assert!(newest.stdout.contains(&ids[1]) && !newest.stdout.contains(&ids[0]));
    let older = newest.stderr.trim().rsplit_once("add ").unwrap().1;
    for flags in [older, "-q NEEDLE"] {
        let found = json_lines(&run(&format!("history demo --json {flags}")).await);
        assert_eq!((found.len(), &found[0]["id"]), (1, &json!(ids[0])));
    }
    assert_eq!(run("history demo --events push").await, "");
    assert_eq!(run("history demo last --body").await, "a\r\n\x1b[0m");

    let replays = json_lines(&run(&format!("replay demo {} last --json", ids[0])).await);
    assert_eq!(
        [&replays[0]["replayOf"], &replays[1]["replayOf"]],
        ids.each_ref().map(String::as_str)
    );
    assert_contains(&run("history demo last").await, &format!("a replay of {}", ids[1]));
    let unknown = "00000000-0000-8000-8000-000000000001";
    fails(&mut beside(&server, &format!("replay demo {unknown}")), 5, unknown).await;
}

#[tokio::test]
async fn a_senders_text_cannot_drive_the_terminal() {
    let (server, mut app) = (Server::start(&[]).await, App::start());
    server.create_channel(json!({ "id": "demo", "eventPath": "/type" })).await;
    let mut command = beside(&server, &format!("forward demo {} --retries 1", app.address));
    let forward = forwarding(command.env("CLICOLOR_FORCE", "1")).await;
    let body = "{\"type\":\"\\u001b]0;x\\u0007\\n\u{9b}2J\u{202e}<b>x</b>\"}";
    let id = server
        .call("POST", "/h/demo/%1b[2J%0a\u{9b}")
        .header("x-odd", "\u{9b}2J")
        .body(body)
        .send()
        .await
        .json()["id"]
        .clone();
    for _ in 0..2 {
        app.hit().await.answer(500, &[], "\x1b]0;x\x07");
    }
    let line = forward.stdout.wait_for(id.as_str().unwrap()).await;
    assert!(
        line.contains("\x1b[1m") && line.contains("/%1b[2J%0a\\u{9b}") && line.lines().count() == 1,
        "{line:?}"
    );

    let mut outputs = vec![line, forward.stderr.wait_for("trying again").await];
    for words in ["tail demo --since start -n 1", "history demo", "history demo last"] {
        outputs.push(succeeds(beside(&server, words).env("CLICOLOR_FORCE", "1")).await);
        assert!(!succeeds(&mut beside(&server, words)).await.contains('\x1b'));
        let json = succeeds(&mut beside(&server, &format!("{words} --json"))).await;
        assert_eq!(json_lines(&json)[0]["event"], "\x1b]0;x\x07\n\u{9b}2J\u{202e}<b>x</b>");
        outputs.push(json);
    }
    for output in outputs {
        assert_contains(&output, "<b>x</b>");
        assert!(
            !output.contains("\x1b]") && !output.contains(['\x07', '\u{9b}', '\u{202e}']),
            "{output:?}"
        );
    }
}

#[tokio::test]
async fn a_closed_pipe_ends_a_command_quietly() {
    let server = Server::start(&["--channel", "demo"]).await;
    server.publish("demo", "hello").await;
    // The relay itself is a target that answers.
    let forward = format!("forward demo {} --since start", server.url("/health"));
    for line in [
        "tail demo --since start",
        "history demo",
        "history demo last --body",
        "completions bash",
        &forward,
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let child =
            beside(&server, line).stdout(writer).stderr(Stdio::piped()).kill_on_drop(true).spawn();
        let output = within(line, child.unwrap().wait_with_output()).await.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && !said.contains("error"), "{line}: {said}");
    }
}

#[tokio::test]
async fn completions_know_the_commands_and_the_manual_knows_their_flags() {
    let server = Server::start(&[]).await;
    for shell in ["bash", "zsh", "fish", "PowerShell", "elvish"] {
        assert_contains(
            &succeeds(&mut beside(&server, &format!("completions {shell}"))).await,
            "rotate-tokens",
        );
    }
    let manual =
        [include_str!("../../../../docs/cli.md"), include_str!("../../../../docs/forwarding.md")]
            .concat();
    for command in [
        "forward",
        "tail",
        "history",
        "replay",
        "channels create",
        "channels update",
        "channels test",
    ] {
        let help = succeeds(&mut beside(&server, &format!("{command} --help"))).await;
        let flags = help
            .split(|c: char| !c.is_ascii_lowercase() && c != '-')
            .filter(|word| word.starts_with("--"));
        for flag in flags {
            assert!(manual.contains(flag), "the manual leaves out {flag} of `relay {command}`");
        }
    }
}
