// The feed with GitHub's own example payloads, and sign-in in Chromium. GitHub itself is a mock.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync, statSync } from "node:fs";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { test } from "node:test";

import {
  RELAY_BIN,
  githubExamples,
  githubHeaders,
  needsChromium,
  openPage,
  start,
  startRelay,
  tempDir,
  until,
} from "./harness/index.mjs";
import { startGitHub, tokenOf } from "./harness/mock-github.mjs";
import { connect } from "./harness/websocket.mjs";

const SECRET = "the webhook secret";
const FEED = ["--github-webhook-secret", SECRET];
const SIGN_IN = [
  ...["--github-client-id", "client-id", "--github-client-secret", "client-secret", "--github-org", "acme"],
  ...["--jwt-signing-key", "a signing key of thirty-two bytes"],
];

async function deliver(relay, name, payload) {
  const body = JSON.stringify(payload);
  const headers = { ...(await githubHeaders(name, body, SECRET)), connection: "close" };
  const answer = await fetch(`${relay.url}/webhook`, { method: "POST", headers, body });
  assert.equal(answer.status, 200);
  return { id: headers["x-github-delivery"], isTaken: (await answer.text()) === "OK" };
}

/** The pull request's page, from its API address, which the relay does not read. */
function pageOf(name, payload) {
  const api = payload.pull_request?.url ?? payload.issue?.pull_request?.url ?? payload[name]?.pull_requests?.[0]?.url;
  return api?.replace("api.github.com/repos/", "github.com/").replace("/pulls/", "/pull/");
}

test("every example payload gives the right address, or no notice", async (t) => {
  const examples = githubExamples();
  // No example comments on a pull request, so one is made of a comment on an issue.
  const comment = structuredClone(examples.find(({ name }) => name === "issue_comment"));
  const { issue } = comment.payload;
  issue.html_url = issue.html_url.replace("/issues/", "/pull/");
  issue.pull_request = { url: issue.url.replace("/issues/", "/pulls/"), html_url: issue.html_url };
  examples.push(comment);
  const owners = new Set(examples.flatMap(({ payload }) => payload.repository?.owner?.login ?? []));
  const relay = await startRelay(t, [...(await startGitHub(t, { ann: [...owners] })), ...FEED]);
  const client = await connect(t, `${relay.url}/ws`, { authorization: `Bearer ${tokenOf("ann")}` });
  client.send({ organization: "*", user_events_only: false });
  assert.equal((await client.next()).type, "subscription_confirmed");

  const counts = {};
  for (const { name, payload } of examples) {
    const { id, isTaken } = await deliver(relay, name, payload);
    const isCheck = /^check_(run|suite)$/.test(name);
    const isAboutOne = /^pull_request(_review(_comment)?)?$/.test(name) || (name === "issue_comment" && "pull_request" in payload.issue);
    assert.equal(isTaken, isCheck || isAboutOne, name);
    if (!isTaken) continue;

    const notice = await until("a notice", () => client.unread.find(({ delivery_id }) => delivery_id === id));
    const sha = isCheck ? payload[name].head_sha : name === "pull_request" ? payload.pull_request.head.sha : undefined;
    const url = pageOf(name, payload) ?? payload.repository.html_url;
    assert.deepEqual([notice.type, notice.url, notice.commit_sha], [name, url, sha]);
    counts[name] = (counts[name] ?? 0) + 1;
  }
  t.diagnostic(`of ${examples.length} examples: ${JSON.stringify(counts)}`);
  assert.deepEqual(Object.keys(counts).sort(), [
    "check_run",
    "check_suite",
    "issue_comment",
    "pull_request",
    "pull_request_review",
    "pull_request_review_comment",
  ]);
});

test("Chromium's EventSource resumes the feed across a restart", needsChromium(), async (t) => {
  const { payload } = githubExamples().find(({ name }) => name === "pull_request");
  const owner = payload.repository.owner.login;
  const relay = await startRelay(t, [...(await startGitHub(t, { ann: [owner] })), ...FEED]);
  const page = await openPage(t);
  await page.goto(`${relay.url}/health`);
  await page.evaluate((url) => {
    globalThis.seen = [];
    const source = new globalThis.EventSource(url);
    source.addEventListener("pull_request", ({ data }) => globalThis.seen.push(JSON.parse(data).delivery_id));
    return new Promise((resolve) => source.addEventListener("subscription_confirmed", () => resolve()));
  }, `/github/events?organization=${owner}&token=${tokenOf("ann")}`);

  const before = await deliver(relay, "pull_request", payload);
  await relay.restart("SIGTERM");
  const after = await deliver(relay, "pull_request", payload);
  const seen = await until("both", () => page.evaluate(() => globalThis.seen.length > 1 && globalThis.seen));
  assert.deepEqual(seen, [before.id, after.id]);
});

/** A team member with a home folder of their own. */
function member(t) {
  const home = tempDir();
  return (...args) => start(t, RELAY_BIN, args, { env: { HOME: home, XDG_CONFIG_HOME: home, XDG_STATE_HOME: home } });
}

async function beginLogin(run, relay, page, login) {
  const process = run("login", relay.url);
  const [, address, code] = await process.waitFor(/Open (\S+)\n.* shows (\w+)/, "stderr");
  await page.goto(address);
  await page.getByText(`Authorize ${login}`).click();
  return { process, code };
}

async function signIn(run, relay, page, login) {
  const { process, code } = await beginLogin(run, relay, page, login);
  await page.getByText(code).waitFor();
  assert.equal(process.output.code, undefined);
  await page.getByRole("button", { name: "Confirm" }).click();
  await page.getByText("Login complete.").waitFor();
  const { code: exit, stderr } = await process.ended();
  assert.equal(exit, 0, stderr);
  return stderr.match(/token is in (.+)\.\n/)[1];
}

test("a member signs in, and has a private channel in one line", needsChromium(), async (t) => {
  const app = createServer(async (request, response) => response.end(`got ${await text(request)}`));
  await once(app.listen(0, "127.0.0.1"), "listening");
  t.after(() => app.close().closeAllConnections());
  const port = String(app.address().port);
  const relay = await startRelay(t, [...(await startGitHub(t, { ann: ["Acme"], bob: ["acme"] })), ...SIGN_IN, "--auto-channels"]);
  const [ann, bob, page] = [member(t), member(t), await openPage(t)];
  assert.match((await ann("forward", `${relay.url}/new`, port).ended()).stderr, /relay login/);

  const file = await signIn(ann, relay, page, "ann");
  assert.equal(statSync(file).mode & 0o777, 0o600);
  let forward = ann("forward", `${relay.url}/new`, port);
  const [, webhook] = await forward.waitFor(/Forwarding (\S+)/, "stderr");
  assert.equal(await (await fetch(webhook, { method: "POST", body: "one" })).text(), "got one");
  await forward.waitFor(/200/);
  await forward.stop();

  await until("the relay to see it go", async () => (await relay.admin("GET", "/admin/channels"))[0].subscribers === 0);
  assert.equal((await fetch(webhook, { method: "POST", body: "two" })).status, 202);
  await signIn(ann, relay, page, "ann");
  forward = ann("forward", webhook, port);
  await forward.waitFor(/200/);
  assert.equal((await ann("history", webhook).ended()).code, 0);

  await signIn(bob, relay, page, "bob");
  assert.equal((await bob("history", webhook).ended()).code, 4);
  assert.equal((await relay.admin("GET", "/admin/channels")).length, 1);
  const { stdout, stderr } = relay.process.output;
  for (const secret of [readFileSync(file, "utf8").trim(), tokenOf("ann"), "client-secret"]) {
    assert.ok(!(stdout + stderr + forward.output.stderr).includes(secret));
  }
});

test("an outsider is refused, and a cancelled sign-in gives no token", needsChromium(), async (t) => {
  const relay = await startRelay(t, [...(await startGitHub(t, { ann: ["acme"], eve: ["other"] })), ...SIGN_IN]);
  const [run, page] = [member(t), await openPage(t)];

  const outsider = await beginLogin(run, relay, page, "eve");
  await page.getByText("eve is not a member").waitFor();
  assert.match((await outsider.process.ended()).stderr, /eve is not a member/);

  const { process } = await beginLogin(run, relay, page, "ann");
  await page.getByRole("button", { name: "Cancel" }).click();
  const { code, stderr } = await process.ended();
  assert.deepEqual([code, /cancelled/.test(stderr)], [4, true]);
  assert.equal((await run("forward", `${relay.url}/new`, "3000").ended()).code, 4);
});

test("a setting that cannot work stops the start, and is named", async (t) => {
  const github = await startGitHub(t, {});
  for (const [flags, pattern] of [
    [["--github-client-id", "id"], /--jwt-signing-key/],
    [["--github-org", "acme"], /--github-client-id/],
    [[...SIGN_IN, "--github-org", "https://github.com/acme"], /--github-org: /],
    [[...SIGN_IN, "--jwt-signing-key", " "], /--jwt-signing-key: /],
    [[...FEED, "--github-webhook-secret", ""], /--github-webhook-secret: /],
    [[...FEED, "--github-allowed-events", "pull request"], /--github-allowed-events: /],
    [[...FEED, "--github-recheck", "0s"], /--github-recheck/],
    [[...FEED, "--github-api-url", "127.0.0.1"], /--github-api-url: /],
  ]) {
    const { code, stderr } = await start(t, RELAY_BIN, ["serve", "--listen", "0", ...github, ...flags]).ended();
    assert.match(stderr, pattern);
    assert.equal(code, 2);
  }
  const plain = await startRelay(t, github);
  assert.match((await member(t)("login", plain.url).ended()).stderr, /has no sign-in/);
  assert.equal((await fetch(`${plain.url}/webhook`, { method: "POST" })).status, 404);
});
