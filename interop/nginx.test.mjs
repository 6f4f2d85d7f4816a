// Streams behind nginx. The relay writes them with no length and no chunks, which a proxy must pass on as they come.
import assert from "node:assert/strict";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";

import { findProgram, needs, needsChromium, openPage, start, startRelay, tempDir, until } from "./harness/index.mjs";
import { subscribe } from "./harness/stream.mjs";

const ARGS = ["--channel", "demo"];
const PROXIES = {
  "as it comes": "",
  "with HTTP/1.1, gzip and a cache": `proxy_http_version 1.1; proxy_set_header Connection "";
    gzip on; gzip_types application/json; proxy_cache answers;`,
};

async function freePort() {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

function listens(port) {
  const socket = connect(port, "127.0.0.1");
  return once(socket, "connect").then(
    () => socket.destroy(),
    () => false,
  );
}

/** Puts nginx in front of `relay`, and gives its URL. */
async function startNginx(t, relay, directives) {
  const [dir, port] = [tempDir(), await freePort()];
  const folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`);
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http {
      access_log off; ${folders.join(" ")} proxy_cache_path cache keys_zone=answers:1m;
      upstream relay { server 127.0.0.1:${relay.port} max_fails=0; keepalive 4; }
      server { listen 127.0.0.1:${port}; location / { proxy_pass http://relay; ${directives} } }
    }`;
  writeFileSync(join(dir, "nginx.conf"), config);
  const nginx = start(t, findProgram("nginx"), ["-e", "stderr", "-p", dir, "-c", "nginx.conf"]);
  await until("nginx to listen", () => {
    assert.equal(nginx.output.code, undefined, nginx.output.stderr);
    return listens(port);
  });
  return `http://127.0.0.1:${port}`;
}

async function post(url, payload) {
  const answer = await fetch(`${url}/h/demo`, { method: "POST", body: JSON.stringify(payload) });
  assert.equal(answer.status, 200, await answer.text());
}

for (const [name, directives] of Object.entries(PROXIES)) {
  test(`nginx ${name} passes each event on at once, small or large`, needs("nginx"), async (t) => {
    const url = await startNginx(t, await startRelay(t, ARGS), directives);
    // On a connection that nginx keeps, the stream then follows an ordinary answer.
    await post(url, "before the stream");
    const reader = await subscribe(t, `${url}/demo/events`);
    for (const payload of [1, "x".repeat(900_000), 3]) {
      await post(url, payload);
      assert.equal((await reader.next()).payload, payload);
    }
  });

  test(`behind nginx ${name}, a client that leaves frees its place`, needs("nginx"), async (t) => {
    // With no heartbeat in sight, only the closing itself can tell the relay.
    const relay = await startRelay(t, [...ARGS, "--max-clients", "1", "--heartbeat", "10m"]);
    const stream = `${await startNginx(t, relay, directives)}/demo/events`;
    const status = async () => (await fetch(stream, { method: "HEAD" })).status;
    const reader = await subscribe(t, stream);
    assert.equal(await status(), 503);
    reader.close();
    await until("the place to be free", async () => (await status()) === 200);
  });

  test(`behind nginx ${name}, a stop ends the stream cleanly after its last event`, needs("nginx"), async (t) => {
    const relay = await startRelay(t, ARGS);
    const stream = await fetch(`${await startNginx(t, relay, directives)}/demo/events`);
    await relay.publish("demo", '"the last"');
    await relay.process.stop();
    assert.match(await stream.text(), /"payload":"the last"}\n\n$/);
  });
}

test("Chromium reads a stream through nginx", { skip: needs("nginx").skip || needsChromium().skip }, async (t) => {
  const url = await startNginx(t, await startRelay(t, ARGS), "");
  const page = await openPage(t);
  await page.goto(`${url}/health`);
  const source = await page.evaluateHandle(() => {
    const source = new EventSource("/demo/events");
    source.onmessage = ({ data }) => (source.payload = JSON.parse(data).payload);
    return source;
  });
  await page.waitForFunction((source) => source.readyState === EventSource.OPEN, source);
  await post(url, "hello");
  await page.waitForFunction((source) => source.payload === "hello", source);
});
