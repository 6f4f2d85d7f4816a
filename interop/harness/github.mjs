// GitHub's own example payloads, signed by GitHub's own library.
import { randomUUID } from "node:crypto";
import { createRequire } from "node:module";

import { sign } from "@octokit/webhooks-methods";

/** Every example of `@octokit/webhooks-examples`, with its event's name. */
export function githubExamples() {
  /** @type {{ name: string, examples: object[] }[]} */
  const events = createRequire(import.meta.url)("@octokit/webhooks-examples");
  return events.flatMap(({ name, examples }) => examples.map((payload) => ({ name, payload })));
}

/**
 * The headers with which GitHub would send `body`.
 * @param {string} name
 * @param {string} body
 * @param {string} secret
 */
export async function githubHeaders(name, body, secret) {
  return {
    "content-type": "application/json",
    "user-agent": "GitHub-Hookshot/0000000",
    "x-github-delivery": randomUUID(),
    "x-github-event": name,
    "x-hub-signature-256": await sign(secret, body),
  };
}
