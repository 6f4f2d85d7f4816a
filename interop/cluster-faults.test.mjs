// What a cluster promises while relays, servers and links fail.
import assert from "node:assert/strict";
import { test } from "node:test";

import { ADMIN_KEY, startRelay, until } from "./harness/index.mjs";
import { needsNats, startLink, startNats } from "./harness/nats.mjs";
import { subscribe } from "./harness/stream.mjs";

const post = (node, channel, body) => fetch(`${node.url}/h/${channel}`, { method: "POST", body });
const isReady = async (node) => (await fetch(`${node.url}/ready`)).ok;

/** Two relays, the first of which reaches NATS only through links that can freeze. */
async function startCluster(t, env = {}) {
  const nats = await startNats(t, 3, 'ping_interval: "2s"');
  const links = await Promise.all(nats.servers.map(({ port }) => startLink(t, port)));
  const a = await startRelay(t, ["--store", links.map(({ url }) => url).join()], env);
  const b = await startRelay(t, ["--store", nats.url], env);
  const link = { freeze: () => links.forEach((one) => one.freeze()), thaw: () => links.forEach((one) => one.thaw()) };
  return { nats, a, b, link };
}

test("under load, every acknowledged event reaches every subscriber once and in one order", needsNats(), async (t) => {
  const { nats, a, b, link } = await startCluster(t);
  await a.createChannel({ id: "load", maxHistory: 1_000_000 });
  const readers = await Promise.all([
    subscribe(t, `${a.url}/load/events`),
    subscribe(t, `${a.url}/load/events`),
    subscribe(t, `${b.url}/load/events`, { fallback: `${a.url}/load/events` }),
  ]);

  const acknowledged = new Map();
  const byNode = new Map([[a, 0], [b, 0]]);
  let [sent, isOver] = [0, false];
  t.after(() => (isOver = true));
  const send = async (node) => {
    while (!isOver) {
      const number = sent++;
      const answer = await post(node, "load", `${number}`).catch(() => undefined);
      const json = await answer?.json().catch(() => undefined);
      if (json?.ok) {
        acknowledged.set(json.id, number);
        byNode.set(node, byNode.get(node) + 1);
      } else {
        assert.ok(json === undefined || json.status === 503, JSON.stringify(json));
        await until("the node to be ready", async () => isOver || (await isReady(node).catch(() => false)));
      }
    }
  };
  const senders = Promise.all([a, a, a, b, b, b].map(send));
  const flows = (node) => {
    const before = byNode.get(node);
    return until("a hundred more events", () => byNode.get(node) > before + 100);
  };

  await flows(b);
  await b.restart("SIGKILL");
  await flows(b);
  // A replay that meets an election ends its stream, and the subscriber resumes as any would.
  readers.push(await subscribe(t, `${b.url}/load/events?since=start`, { fallback: `${b.url}/load/events?since=start` }));

  const { leader } = await nats.stream("relay-events");
  await leader.process.stop("SIGKILL");
  await Promise.all([flows(a), flows(b)]);
  leader.restart();

  link.freeze();
  await until("the frozen node to be unready", async () => !(await isReady(a)));
  await flows(b);
  link.thaw();
  await flows(a);

  isOver = true;
  await senders;
  const last = await b.publish("load", "-1");
  await until("all to arrive", () => readers.every(({ events }) => events.at(-1)?.id === last)).catch(() => {
    const states = readers.map(({ events, hasEnded }) => ({ count: events.length, last: events.at(-1), hasEnded }));
    assert.fail(`${last} did not arrive: ${JSON.stringify(states)}\n${a.process.output.stderr}\n${b.process.output.stderr}`);
  });
  const order = readers[0].events.map(({ id }) => id);
  for (const { events } of readers) assert.deepEqual(events.map(({ id }) => id), order);
  const arrived = new Map(readers[0].events.map(({ id, payload }) => [id, payload]));
  assert.equal(new Set(arrived.values()).size, order.length, "an event was stored or delivered twice");
  for (const [id, number] of acknowledged) assert.equal(arrived.get(id), number);
  t.diagnostic(`${acknowledged.size} acknowledged of ${sent} sent; ${order.length - 1} delivered to each subscriber`);
});

test("a cut-off node refuses, catches up, and tells of what was trimmed meanwhile", needsNats(), async (t) => {
  const { nats, a, b, link } = await startCluster(t, { RELAY_NATS_PURGE_DELAY: "1s" });
  await a.createChannel({ id: "kept" });
  await a.createChannel({ id: "short", maxHistory: 1 });
  const [kept, short] = await Promise.all(["kept", "short"].map((name) => subscribe(t, `${a.url}/${name}/events`)));
  const all = await subscribe(t, `${a.url}/log-stream?key=${ADMIN_KEY}`);
  const first = await b.publish("kept", "1");
  assert.deepEqual([(await kept.next()).id, (await all.next()).id], [first, first]);

  link.freeze();
  await until("the node to be unready", async () => !(await isReady(a)));
  for (const channel of ["kept", "unknown"]) {
    const refused = await post(a, channel, "refused");
    assert.ok(refused.status === 503 && refused.headers.has("retry-after"));
  }
  assert.equal((await all.next()).statusCode, 503);
  // Until NATS has dropped the link too, what it sends waits there and is not lost.
  await until("NATS to drop the link", async () => {
    const reports = await Promise.all(nats.servers.map((server) => server.ask("/connz")));
    return reports.flatMap(({ connections }) => connections).filter(({ name }) => name === "relay").length === 1;
  });
  const missed = [await b.publish("short", "lost"), await b.publish("kept", "2"), await b.publish("short", "last")];
  await until("the purge", async () => (await nats.stream("relay-events")).state.num_deleted > 0);
  link.thaw();

  assert.equal((await kept.next()).id, missed[1]);
  assert.deepEqual([(await short.next()).event, (await short.next()).id], ["relay.gap", missed[2]]);
  assert.deepEqual([(await all.next()).event, (await all.next()).id, (await all.next()).id], ["relay.gap", ...missed.slice(1)]);
  await until("the node to be ready", () => isReady(a));
  const next = await a.publish("kept", "3");
  const resumed = await subscribe(t, `${b.url}/kept/events`, { headers: { "last-event-id": first } });
  assert.deepEqual([(await resumed.next()).id, (await resumed.next()).id], [missed[1], next]);
});

test("without a quorum senders get 503 and readiness fails, and both heal", needsNats(), async (t) => {
  const nats = await startNats(t, 3);
  const relay = await startRelay(t, ["--store", nats.url, "--channel", "demo"]);
  const reader = await subscribe(t, `${relay.url}/demo/events`);
  const lost = nats.servers.slice(1);
  await Promise.all(lost.map((server) => server.process.stop("SIGKILL")));
  assert.equal((await post(relay, "demo", "refused")).status, 503);
  await until("readiness to fail", async () => !(await isReady(relay)));

  lost.forEach((server) => server.restart());
  await until("readiness", () => isReady(relay));
  const id = await relay.publish("demo", "1");
  await until("the event", () => reader.events.at(-1)?.id === id);
});
