// Sign-in, the pull-request feed and the inspector, with requests spread over two nodes.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer, request } from "node:http";
import { text } from "node:stream/consumers";
import { test } from "node:test";

import { ADMIN_KEY, RELAY_BIN, githubExamples, githubHeaders, needsChromium, openPage, start, startRelay, tempDir } from "./harness/index.mjs";
import { inspect, rows } from "./harness/inspector.mjs";
import { startGitHub, tokenOf } from "./harness/mock-github.mjs";
import { needsNats, startNats } from "./harness/nats.mjs";
import { connect } from "./harness/websocket.mjs";

const SECRET = "the webhook secret";

async function listen(t, handler) {
  const server = createServer(handler);
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** Sends each request to the other node than the one before. */
function startBalancer(t, nodes) {
  let turn = 0;
  return listen(t, (asked, answer) => {
    const { method, headers } = asked;
    const upstream = request(nodes[turn++ % nodes.length].url + asked.url, { method, headers }, (answered) => {
      answer.writeHead(answered.statusCode, answered.rawHeaders).flushHeaders();
      answered.on("error", () => answer.destroy()).pipe(answer);
    });
    asked.pipe(upstream.on("error", () => answer.destroy()));
    answer.on("close", () => upstream.destroy());
  });
}

test("with no sticky routing", { skip: needsNats().skip || needsChromium().skip }, async (t) => {
  const { payload: opened } = githubExamples().find(({ name }) => name === "pull_request");
  const owner = opened.repository.owner.login;
  const flags = [
    ...["--store", (await startNats(t, 3)).url, "--github-webhook-secret", SECRET, "--channel", "demo"],
    ...["--github-client-id", "client-id", "--github-client-secret", "client-secret"],
    ...["--jwt-signing-key", "a signing key of thirty-two bytes", ...(await startGitHub(t, { ann: [owner] }))],
  ];
  const [a, b] = await Promise.all([0, 1].map(() => startRelay(t, flags)));
  const url = await startBalancer(t, [a, b]);

  await t.test("a member signs in and forwards", async (t) => {
    const home = tempDir();
    const run = (...args) => start(t, RELAY_BIN, args, { env: { HOME: home, XDG_CONFIG_HOME: home, XDG_STATE_HOME: home } });
    const [login, page] = [run("login", url), await openPage(t)];
    await page.goto((await login.waitFor(/Open (\S+)\n/, "stderr"))[1]);
    await page.getByText("Authorize ann").click();
    await page.getByRole("button", { name: "Confirm" }).click();
    assert.equal((await login.ended()).code, 0);

    const app = await listen(t, async (asked, answer) => answer.end(`got ${await text(asked)}`));
    const [, webhook] = await run("forward", `${url}/new`, app).waitFor(/Forwarding (\S+)/, "stderr");
    for (const node of [a, b]) {
      const answer = await fetch(webhook.replace(url, node.url), { method: "POST", body: node.url });
      assert.equal(await answer.text(), `got ${node.url}`);
    }
  });

  await t.test("a check on one node finds the pull request that the other was told of", async (t) => {
    const client = await connect(t, `${b.url}/ws`, { authorization: `Bearer ${tokenOf("ann")}` });
    client.send({ organization: owner });
    assert.equal((await client.next()).type, "subscription_confirmed");
    const check = { repository: opened.repository, check_run: { head_sha: opened.pull_request.head.sha, pull_requests: [] } };
    for (const [node, name, payload] of [[a, "pull_request", opened], [b, "check_run", check]]) {
      const body = JSON.stringify(payload);
      await fetch(`${node.url}/webhook`, { method: "POST", headers: await githubHeaders(name, body, SECRET), body });
      const notice = await client.next();
      assert.deepEqual([notice.type, notice.url], [name, opened.pull_request.html_url]);
    }
  });

  await t.test("the inspector on one node shows what came to the other", async (t) => {
    await a.publish("demo", '"from history"');
    const page = await inspect(t, `${b.url}/demo#token=${ADMIN_KEY}`);
    await page.getByText("from history").first().waitFor();
    await a.publish("demo", '"live"');
    await rows(page).nth(1).waitFor();
  });
});
