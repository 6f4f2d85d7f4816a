// The Rust tests of the NATS store, the conformance suite among them, on three real servers.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { test } from "node:test";

import { needsNats, startNats } from "./harness/nats.mjs";

test("the NATS store conforms", needsNats(), async (t) => {
  const nats = await startNats(t, 3);
  // The whole workspace, so that cargo finds built what the Rust tests have just built.
  const scope = process.env.NATS_TEST_SCOPE?.split(" ") ?? ["--workspace"];
  const cargo = spawn("cargo", ["test", ...scope, "--locked", "--test", "it", "nats::", "--", "--ignored"], {
    env: { ...process.env, NATS_TEST_SERVERS: nats.url },
  });
  const [stdout, stderr, [code]] = await Promise.all([text(cargo.stdout), text(cargo.stderr), once(cargo, "close")]);
  assert.equal(code, 0, stderr + stdout);
  assert.match(stdout, /test nats::concurrent_senders_make_one_order \.\.\. ok/);
  t.diagnostic(stdout.match(/ok\. [1-9].*/)[0]);
});
