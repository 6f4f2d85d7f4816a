// Two relays on three NATS servers are one relay.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { test } from "node:test";

import { ADMIN_KEY, startRelay, until } from "./harness/index.mjs";
import { needsNats, startNats } from "./harness/nats.mjs";
import { subscribe } from "./harness/stream.mjs";
import { connect } from "./harness/websocket.mjs";

const admin = { authorization: `Bearer ${ADMIN_KEY}` };
const digest = (bytes) => createHash("sha256").update(bytes).digest("hex");
const post = (url, body, headers = {}) => fetch(url, { method: "POST", body, headers });

test("across two nodes", needsNats(), async (t) => {
  const nats = await startNats(t, 3);
  const [a, b] = await Promise.all([0, 1].map(() => startRelay(t, ["--store", nats.url, "--auto-channels"])));

  await t.test("the streams have three replicas, and each node reads the log once", async (t) => {
    await a.createChannel({ id: "many" });
    const readers = await Promise.all([a, b, a, b, a, b].map((node) => subscribe(t, `${node.url}/many/events`)));
    const id = await b.publish("many", "1");
    for (const reader of readers) assert.equal((await reader.next()).id, id);
    const log = await nats.stream("relay-events");
    assert.equal(log.config.num_replicas, 3);
    await until("one consumer a node", async () => {
      const reports = await Promise.all(nats.servers.map((server) => server.ask("/jsz?consumers=true")));
      const streams = reports.flatMap((report) => report.account_details[0].stream_detail);
      const consumers = streams.filter(({ name }) => name === "relay-events").flatMap((stream) => stream.consumer_detail ?? []);
      return consumers.filter((consumer) => consumer.push_bound).length === 2;
    });
    await until("each node to count the other's", async () => (await a.admin("GET", "/admin/channels/many")).subscribers === 6);
  });

  await t.test("a channel, a new token and a deletion hold at once on the other", async (t) => {
    for (let round = 0; round < 5; round++) {
      await a.createChannel({ id: "closed", token: "the-first-long-token" });
      assert.equal((await fetch(`${b.url}/closed/history`)).status, 401);
      const reader = await subscribe(t, `${b.url}/closed/events?token=the-first-long-token`);
      await a.admin("PATCH", "/admin/channels/closed", { token: "the-second-long-token" });
      assert.equal((await fetch(`${b.url}/closed/history?token=the-first-long-token`)).status, 401);
      await a.publish("closed", "not for the old token");
      await until("the stream to end", () => reader.hasEnded);
      assert.deepEqual(reader.events, []);
      await b.admin("DELETE", "/admin/channels/closed");
      assert.equal((await post(`${a.url}/h/closed`, "1")).status, 404);
    }
  });

  await t.test("bytes are exact up to 25 MiB: live, in history and replayed", async (t) => {
    const reader = await subscribe(t, `${b.url}/bytes/events?format=request`);
    for (const body of [Buffer.from('{ "b":1.0,  "a":"\\u00e9\\/" }\n'), randomBytes(1 << 20), randomBytes(25 << 20)]) {
      const id = await a.publish("bytes", body);
      const stored = await fetch(`${b.url}/bytes/history/${id}/body`);
      assert.equal(digest(Buffer.from(await stored.arrayBuffer())), digest(body));
      await b.admin("POST", `/bytes/history/${id}/replay`);
      for (const replayOf of [undefined, id]) {
        const event = await reader.next();
        assert.deepEqual([event.replayOf, digest(Buffer.from(event.body, event.bodyEncoding))], [replayOf, digest(body)]);
      }
    }
  });

  await t.test("retention and gaps are the same on both", async (t) => {
    await a.createChannel({ id: "short", maxHistory: 2 });
    const ids = [];
    for (const node of [a, b, a, b]) ids.push(await node.publish("short", "x"));
    for (const node of [a, b]) {
      assert.deepEqual((await node.admin("GET", "/short/history")).events.map(({ id }) => id), [ids[3], ids[2]]);
      const reader = await subscribe(t, `${node.url}/short/events?since=${ids[0]}`);
      assert.deepEqual([(await reader.next()).event, (await reader.next()).id], ["relay.gap", ids[2]]);
    }
  });

  await t.test("copies that race to both are stored once", async () => {
    await a.createChannel({ id: "once", dedupeHeader: "x-delivery" });
    const copies = Array.from({ length: 16 }, (_, n) => post(`${[a, b][n % 2].url}/h/once`, "x", { "x-delivery": "7" }));
    const answers = await Promise.all(copies.map(async (copy) => (await copy).json()));
    assert.equal(new Set(answers.map(({ id }) => id)).size, 1);
    assert.equal(answers.filter(({ duplicate }) => duplicate).length, 15);
    assert.equal((await b.admin("GET", "/once/history")).events.length, 1);
  });

  await t.test("a sender on one gets the answer of a forwarder on the other", async (t) => {
    await a.createChannel({ id: "app", forwardToken: "a-token-that-forwards", respond: "forwarder" });
    assert.equal((await post(`${a.url}/h/app`, "nobody")).status, 202);
    const forwarder = await subscribe(t, `${b.url}/app/events?role=forwarder`, { headers: admin });
    const [sender, body] = [post(`${a.url}/h/app`, "?"), randomBytes(2 << 20)];
    const { id } = await forwarder.next();
    await b.admin("POST", `/app/history/${id}/result`, { status: 201, body: body.toString("base64"), bodyEncoding: "base64" });
    const answer = await sender;
    assert.deepEqual([answer.status, digest(Buffer.from(await answer.arrayBuffer()))], [201, digest(body)]);
    assert.equal((await a.admin("GET", `/app/history/${id}`)).results[0].status, 201);
  });

  await t.test("a tunnel is made on one, attached on the other, and has one client", async (t) => {
    const key = { "x-channel-key": "k".repeat(64) };
    const { channel_id: id } = await (await fetch(`${a.url}/new`, { headers: key })).json();
    const client = await connect(t, `${b.url}/ws/${id}`, key);
    await assert.rejects(connect(t, `${a.url}/ws/${id}`, key), /409/);
    const sender = post(`${a.url}/webhook/${id}/below`, "ping");
    const { req_id } = await client.next();
    client.send({ req_id, payload: Buffer.from("HTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\npong").toString("base64") });
    assert.equal(await (await sender).text(), "pong");
  });

  await t.test("a refusal on one shows on the other", async (t) => {
    await a.createChannel({ id: "signed", signature: { provider: "github", secret: "hush" } });
    const log = await subscribe(t, `${b.url}/log-stream?webhookId=signed`, { headers: admin });
    assert.equal((await post(`${a.url}/h/signed`, "forged")).status, 401);
    assert.match((await log.next()).reason, /X-Hub-Signature-256/);
  });

  await t.test("Traefik is told the live nodes and no channel", async () => {
    for (const route of ["traefik-config", "internal/channels"]) assert.equal((await fetch(`${a.url}/${route}`)).status, 401);
    const nodes = async () => (await a.admin("GET", "/traefik-config")).http.services.relay.loadBalancer.servers.map(({ url }) => url);
    assert.deepEqual(await nodes(), [a.url, b.url].sort());
    assert.doesNotMatch(JSON.stringify(await a.admin("GET", "/traefik-config")), /many|signed/);
    const listed = await a.admin("GET", "/internal/channels");
    assert.ok(listed.ws_channels.includes("signed") && listed.server_url === a.url);
    await b.process.stop();
    await until("the stopped node to be left out", async () => (await nodes()).length === 1);
  });
});
