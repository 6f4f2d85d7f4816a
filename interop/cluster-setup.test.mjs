// Signing in to NATS, and the ways in which a node refuses to start.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";

import { ADMIN_KEY, RELAY_BIN, needs, start, startRelay, tempDir } from "./harness/index.mjs";
import { needsNats, startNats } from "./harness/nats.mjs";

/** What a node that must not start says. */
async function refusal(t, args, env = { RELAY_ADMIN_KEY: ADMIN_KEY }) {
  const { code, stderr } = await start(t, RELAY_BIN, ["serve", "--listen", "127.0.0.1:0", ...args], { env }).ended();
  assert.notEqual(code, 0);
  return stderr;
}

test("a server older than 2.11 is refused, and so is a node with no admin key", async (t) => {
  const old = createServer((socket) => {
    socket.write(`INFO ${JSON.stringify({ server_id: "old", version: "2.10.29", headers: true, jetstream: true, max_payload: 1 << 20 })}\r\n`);
    socket.on("data", (data) => data.includes("PING") && socket.write("PONG\r\n")).on("error", () => {});
  });
  await once(old.listen(0, "127.0.0.1"), "listening");
  t.after(() => old.close());
  const store = ["--store", `nats://127.0.0.1:${old.address().port}`];
  assert.match(await refusal(t, store), /2\.10\.29.*2\.11 or later/);
  assert.match(await refusal(t, store, {}), /--admin-key/);
});

test("a lone server is reached with TLS, a client certificate and a password", { skip: needsNats().skip || needs("openssl").skip }, async (t) => {
  const [cert, key] = ["cert.pem", "key.pem"].map((name) => join(tempDir(), name));
  const extensions = ["subjectAltName=IP:127.0.0.1", "basicConstraints=CA:FALSE"].flatMap((one) => ["-addext", one]);
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test".split(" ");
  execFileSync("openssl", [...request, ...extensions, "-keyout", key, "-out", cert], { stdio: "ignore" });
  const tls = `tls { cert_file: "${cert}", key_file: "${key}", ca_file: "${cert}", verify: true }`;
  const nats = await startNats(t, 1, `${tls}\nauthorization { user: relay, password: "pass@word" }`);
  const store = (password) => ["--store", `tls://relay:${password}@127.0.0.1:${nats.servers[0].port}`];
  const certificates = ["--nats-ca", cert, "--nats-cert", cert, "--nats-key", key];

  const wrong = await refusal(t, [...store("mistyped"), ...certificates]);
  assert.ok(/authorization/i.test(wrong) && !wrong.includes("mistyped"), wrong);
  assert.match(await refusal(t, store("pass%40word")), /certificate/i);
  assert.match(await refusal(t, [...store("pass%40word"), ...certificates, "--nats-replicas", "3"]), /3 replicas/);

  const relay = await startRelay(t, [...store("pass%40word"), ...certificates, "--nats-prefix", "team", "--channel", "demo"]);
  const id = await relay.publish("demo", "1");
  await relay.restart("SIGKILL");
  assert.equal((await relay.admin("GET", "/demo/history")).events[0].id, id);
  assert.equal((await nats.stream("team-events")).config.num_replicas, 1);
  assert.doesNotMatch(relay.process.output.stdout + relay.process.output.stderr, /pass(%40|@)word/);
});
