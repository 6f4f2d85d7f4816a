// hookstream's command line, unmodified, with only its address pointed at the relay.
import assert from "node:assert/strict";
import { test } from "node:test";

import { ADMIN_KEY, githubHeaders, packageBin, start, startRelay, tempDir } from "./harness/index.mjs";

/** Starts `hookstream channels …`; the words of `line` are its arguments. */
function channels(t, relay, line, key = ADMIN_KEY) {
  const env = { HOOKSTREAM_URL: relay.url, HOOKSTREAM_ADMIN_KEY: key, HOME: tempDir() };
  return start(t, packageBin("hookstream"), ["channels", ...line.split(/\s+/)], { env });
}

async function succeeds(process) {
  const { code, stdout, stderr } = await process.ended();
  assert.equal(code, 0, stdout + stderr);
  return stdout;
}

test("create, list, subscribe and delete", async (t) => {
  const [secret, token] = ["the-signing-secret", "the-token-of-the-channel"];
  const relay = await startRelay(t);
  const create = `create --id repo --token ${token} --event-header X-GitHub-Event --max-history 7
    --sig-header X-Hub-Signature-256 --sig-algorithm hmac-sha256-hex --sig-prefix sha256= --sig-secret ${secret}`;
  const created = await succeeds(channels(t, relay, create));
  assert.match(created, /Channel created: repo/);
  assert.ok(!created.includes(secret));
  assert.match(await succeeds(channels(t, relay, "list")), /repo +maxHistory:7 .*hmac-sha256-hex.*X-GitHub-Event.*\[\d{4}-/);

  const push = async (body) => relay.publish("repo", body, await githubHeaders("push", body, secret));
  const [seen, missed] = [await push('{"n":1}'), await push('{"n":2}')];
  const subscriber = channels(t, relay, `subscribe repo --json --token ${token} --last-event-id ${seen}`);
  await subscriber.waitFor(new RegExp(missed));
  const live = await push('{"n":3}');
  await subscriber.waitFor(new RegExp(live));

  assert.match(await succeeds(channels(t, relay, "delete repo")), /Deleted: repo/);
  const lines = (await succeeds(subscriber)).split("\n").filter((line) => line.startsWith("{"));
  assert.deepEqual(
    lines.map((line) => JSON.parse(line)).map(({ id, event, payload }) => [id, event, payload.n]),
    [[missed, "push", 2], [live, "push", 3]],
  );
  assert.match(await succeeds(channels(t, relay, "list")), /No channels found/);
});

test("its round trip passes", async (t) => {
  const relay = await startRelay(t, ["--channel", "demo"]);
  // It lingers until its timeout even after a pass, so only the verdict is awaited.
  const [verdict] = await channels(t, relay, "test demo").waitFor(/PASS|FAIL/);
  assert.equal(verdict, "PASS");
});

test("it shows the errors that it knows", async (t) => {
  const relay = await startRelay(t, ["--channel", "demo"]);
  for (const [line, key, error] of [
    ["list", "a-wrong-key", /Unauthorized/],
    ["create --id demo", ADMIN_KEY, /Channel already exists/],
    ["subscribe absent", ADMIN_KEY, /404|Channel not found/],
  ]) {
    const { code, stderr } = await channels(t, relay, line, key).ended();
    assert.equal(code, 1);
    assert.match(stderr, error);
  }
});
