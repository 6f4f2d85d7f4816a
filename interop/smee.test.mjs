// smee-client, unmodified, with only its address pointed at the relay.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { test } from "node:test";

import { verify } from "@octokit/webhooks-methods";
import SmeeClient from "smee-client";

import { githubExamples, githubHeaders, packageBin, start, startProxy, startRelay, until } from "./harness/index.mjs";

const SECRET = "the-webhook-secret";

/** A target that keeps what it gets. */
async function startApp(t) {
  const requests = [];
  const server = createServer(async (request, response) => {
    requests.push({ url: request.url, headers: request.headers, body: await text(request) });
    response.end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  const receive = (count) => until(`${count} deliveries`, () => requests.length >= count);
  return { url: `http://127.0.0.1:${server.address().port}/hook`, requests, receive };
}

async function startSmee(t, source, app) {
  const smee = start(t, packageBin("smee"), ["--url", source, "--target", app.url]);
  await smee.waitFor(/Connected/);
  return smee;
}

test("GitHub's payloads verify at the target, and none is missed across restarts", async (t) => {
  const [relay, app] = [await startRelay(t), await startApp(t)];
  await relay.createChannel({ id: "repo", signature: { provider: "github", secret: SECRET } });
  const link = await startProxy(t, relay.port);
  await startSmee(t, `${link.url}/repo`, app);

  const sent = new Map();
  const send = async (examples) => {
    for (const { name, payload } of examples) {
      const body = JSON.stringify(payload);
      const headers = await githubHeaders(name, body, SECRET);
      await relay.publish("repo", body, headers);
      sent.set(headers["x-github-delivery"], name);
    }
  };
  // The link stays cut while events come, so only resuming can deliver them.
  const sendAcrossRestart = async (examples, signal) => {
    link.cut();
    await send(examples.slice(0, 20));
    await relay.restart(signal);
    await send(examples.slice(20));
    link.restore();
    await app.receive(sent.size);
  };
  const examples = githubExamples();
  await sendAcrossRestart(examples.slice(0, 40), "SIGTERM");
  await send(examples.slice(40, -40));
  await app.receive(sent.size);
  await sendAcrossRestart(examples.slice(-40), "SIGKILL");

  assert.deepEqual(app.requests.map(({ headers }) => headers["x-github-delivery"]).sort(), [...sent.keys()].sort());
  for (const { headers, body } of app.requests) {
    assert.equal(headers["x-github-event"], sent.get(headers["x-github-delivery"]));
    assert.ok(await verify(SECRET, body, headers["x-hub-signature-256"]), headers["x-github-event"]);
  }
  t.diagnostic(`${sent.size} payloads verified`);
});

test("a channel from /new forwards, query and all", async (t) => {
  const [relay, app] = [await startRelay(t, ["--auto-channels"]), await startApp(t)];
  const source = await SmeeClient.createChannel({ newChannelUrl: `${relay.url}/new` });
  await startSmee(t, source, app);
  await fetch(`${source}?a=1`, { method: "POST", headers: { "content-type": "application/json" }, body: '{"n":1}' });
  await app.receive(1);
  assert.deepEqual([app.requests[0].url, app.requests[0].body], ["/hook?a=1", '{"n":1}']);
});

test("it lives through pings, a gap, and requests that smee.io would refuse", async (t) => {
  const [relay, app] = [await startRelay(t, ["--heartbeat", "50ms"]), await startApp(t)];
  await relay.createChannel({ id: "short", maxHistory: 1 });
  const link = await startProxy(t, relay.port);
  const smee = await startSmee(t, `${link.url}/short`, app);

  const chunked = { body: ReadableStream.from(["{", "}"].map((part) => Buffer.from(part))), duplex: "half" };
  const odd = [
    { body: "" },
    { body: "null" },
    { body: "a=1&b=2" },
    { body: new Uint8Array([0xff, 0, 0xfe]) },
    { body: "[".repeat(10_000) + "]".repeat(10_000) },
    { body: "{}", headers: { body: "x", query: "y", timestamp: "z", "x-latin": "é" } },
    { method: "GET" },
    chunked,
  ];
  for (const request of odd) {
    assert.ok((await fetch(`${relay.url}/h/short?a=1&a=2&=`, { method: "POST", ...request })).ok);
  }
  await app.receive(odd.length);

  link.cut();
  await until("the stream to end", async () => (await relay.admin("GET", "/admin/channels/short")).subscribers === 0);
  await relay.publish("short", '"lost"');
  await relay.publish("short", '"kept"');
  link.restore();
  await app.receive(odd.length + 1);
  assert.equal(app.requests.at(-1).body, '"kept"');
  assert.equal(smee.output.code, undefined, smee.output.stderr);
});
