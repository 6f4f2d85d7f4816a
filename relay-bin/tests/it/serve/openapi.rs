//! Holds `/openapi.json` to the routes that the binary really has, in both directions.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{ADMIN_KEY, Call, Reply, Server};

const METHODS: [&str; 5] = ["get", "post", "put", "patch", "delete"];

/// A relay with every route turned on, its document, and an event's id.
async fn start() -> (Server, Value, String) {
    // A stand-in for GitHub that hangs up on every call.
    let github = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", github.local_addr().unwrap());
    tokio::spawn(async move { while github.accept().await.is_ok() {} });
    let server = Server::start(&[
        "--store=memory",
        "--channel=demo",
        "--max-auth-failures=0",
        &format!("--advertise={url}"),
        &format!("--github-url={url}"),
        "--github-webhook-secret=the-webhook-secret-of-the-tests",
        "--github-client-id=id",
        "--github-client-secret=the-client-secret-of-the-tests",
        "--jwt-signing-key=the-signing-key-of-the-tests-0123456789",
    ])
    .await;
    let document = server.get("/openapi.json").await.expect(200).json();
    let id = server.publish("demo", "{}").await;
    (server, document, id)
}

fn fill(template: &str, id: &str) -> String {
    template.replace("{channel}", "demo").replace("{id}", id).replace("{path}", "main.js")
}

fn resolve<'a>(document: &'a Value, node: &'a Value) -> &'a Value {
    node["$ref"].as_str().map_or(node, |to| document.pointer(&to[1..]).expect(to))
}

fn ask(server: &Server, method: &str, path: &str) -> Call {
    let call = server.call(&method.to_uppercase(), path).bearer(ADMIN_KEY);
    if path == "/demo" { call.header("accept", "text/event-stream") } else { call }
}

fn is_no_route(reply: &Reply) -> bool {
    reply.status == 405 || reply.status == 404 && reply.text().contains("no such route")
}

/// Fails unless `value` has the schema's type, its required fields and no others than it lists.
fn conform(document: &Value, schema: &Value, value: &Value, at: &str) {
    let schema = resolve(document, schema);
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) if schema["type"] == "number" => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    let allowed = &schema["type"];
    assert!(allowed.is_null() || allowed.to_string().contains(kind), "{at} is {kind}");
    for name in schema["required"].as_array().into_iter().flatten() {
        assert!(value.get(name.as_str().unwrap()).is_some(), "{at} lacks {name}");
    }
    for item in value.as_array().into_iter().flatten() {
        conform(document, &schema["items"], item, at);
    }
    if let Some((fields, known)) = value.as_object().zip(schema.get("properties")) {
        for (name, field) in fields {
            let at = format!("{at} .{name}");
            conform(
                document,
                known.get(name).unwrap_or_else(|| panic!("{at} is not described")),
                field,
                &at,
            );
        }
    }
}

#[tokio::test]
async fn every_operation_answers_as_it_is_described() {
    let (server, document, id) = start().await;
    assert_eq!(document["info"]["version"], env!("CARGO_PKG_VERSION"));
    let result = json!({ "status": 200, "body": "fine" });
    server
        .call("POST", &format!("/demo/history/{id}/result"))
        .json(&result)
        .send()
        .await
        .expect(200);
    // Deleting comes last, since the rest need the channel.
    for method in METHODS {
        for (template, item) in document["paths"].as_object().unwrap() {
            let any =
                item.get("post").filter(|_| item["x-any-method"] == true && method != "delete");
            let Some(operation) = item.get(method).or(any) else { continue };
            let body = match operation["operationId"].as_str().unwrap() {
                "createChannel" => json!({ "id": "made", "maxClients": 2, "rateLimit": "5/s" }),
                "reportResult" => result.clone(),
                _ => json!({}),
            };
            let at = format!("{method} {template}");
            let reply = ask(&server, method, &fill(template, &id)).json(&body).peek().await;
            assert!(!is_no_route(&reply) && reply.status != 404, "{at}: {}", reply.text());
            let answer = operation["responses"].get(reply.status.to_string());
            let answer =
                resolve(&document, answer.unwrap_or_else(|| panic!("{at} gave {reply:?}")));
            let Some(content) = answer.get("content") else { continue };
            let media_type = reply.header("content-type").unwrap().split(';').next().unwrap();
            let described =
                content.get(media_type).unwrap_or_else(|| panic!("{at} is {media_type}"));
            if media_type == "application/json" {
                conform(&document, &described["schema"], &reply.json(), &at);
            }
        }
    }
}

#[tokio::test]
async fn a_channel_has_exactly_the_described_settings() {
    let (server, document, _) = start().await;
    let wrong = [
        ("Channel", json!({ "zzz": 1 })),
        ("Signature", json!({ "id": "a", "signature": { "zzz": 1 } })),
    ];
    for (schema, body) in wrong {
        // The refusal of an unknown field lists the known ones.
        let refusal =
            ask(&server, "post", "/admin/channels").json(&body).send().await.expect(400).json();
        let list = refusal["message"].as_str().unwrap().rsplit_once(" are ").expect("a list").1;
        let real: BTreeSet<_> =
            list.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).collect();
        let fields = document["components"]["schemas"][schema]["properties"].as_object().unwrap();
        let settable = fields.iter().filter(|(_, field)| field["readOnly"] != true);
        assert_eq!(settable.map(|(name, _)| name.as_str()).collect::<BTreeSet<_>>(), real);
    }
}

/// Adds each string literal that could be part of a route, from the files that route requests.
fn collect_words(folder: &Path, words: &mut BTreeSet<String>) {
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            collect_words(&path, words);
        } else if let Ok(source) = std::fs::read_to_string(&path)
            && source.contains(".route()")
        {
            let is_word = |text: &&str| {
                text.starts_with(|c: char| c.is_ascii_lowercase())
                    && text.chars().all(|c| c.is_ascii_lowercase() || "-./".contains(c))
                    && !text.ends_with(".js")
                    && !text.ends_with(".css")
            };
            words.extend(
                source.split('"').filter(is_word).map(|word| word.trim_end_matches('/').to_owned()),
            );
        }
    }
}

#[tokio::test]
async fn every_route_that_the_source_names_is_described() {
    let (server, document, id) = start().await;
    let paths = document["paths"].as_object().unwrap();
    let mut words = BTreeSet::new();
    for name in ["bin", "github", "sse", "ws"] {
        let source = format!("{}/../relay-{name}/src", env!("CARGO_MANIFEST_DIR"));
        collect_words(source.as_ref(), &mut words);
    }
    let parents =
        ["", "/{channel}", "/{channel}/history/{id}", "/admin", "/admin/channels/{channel}"];
    let mut candidates: BTreeSet<_> = paths.keys().cloned().collect();
    for word in &words {
        candidates.extend(parents.map(|parent| format!("{parent}/{word}")));
    }
    assert!(words.contains("traefik-config") && words.contains("test-request"), "{words:?}");

    let mut missing = Vec::new();
    for method in METHODS {
        for template in &candidates {
            let item = paths.get(template).unwrap_or(&Value::Null);
            let is_described = item.get(method).is_some() || item["x-any-method"] == true;
            let is_a_webhook = ["/h/", "/webhook/"].iter().any(|route| template.starts_with(route));
            if is_described || is_a_webhook {
                continue;
            }
            let reply = ask(&server, method, &fill(template, &id)).peek().await;
            // A word where a channel's name or an event's id belongs is no route of its own.
            let is_no_name = reply.status == 404 && reply.text().contains(" not found\"");
            let wants_a_handshake =
                item["get"]["responses"]["101"].is_object() && reply.status >= 400;
            if !is_no_route(&reply) && !is_no_name && !wants_a_handshake {
                missing.push(format!("{method} {template} gave {}", reply.status));
            }
        }
    }
    assert!(missing.is_empty(), "not in openapi.json: {missing:#?}");
}
