// Headless Chromium: the one that CHROMIUM names, or the one on PATH.
import assert from "node:assert/strict";

import { chromium } from "playwright-core";

import { PATIENCE_MS, findProgram, needs } from "./process.mjs";

const executablePath = process.env.CHROMIUM || findProgram("chromium", "chromium-browser", "google-chrome");

/** Options for a test that opens a page. */
export function needsChromium() {
  return needs("Chromium", executablePath);
}

/**
 * Opens a blank page in a fresh browser. An exception that the page does not catch fails the test.
 * @param {import("node:test").TestContext} t
 * @param {import("playwright-core").BrowserContextOptions} [options]
 */
export async function openPage(t, options) {
  // Unlike 127.0.0.1, `relay.test` is no secure context.
  const args = ["--disable-gpu", "--disable-quic", "--no-proxy-server", "--host-resolver-rules=MAP relay.test 127.0.0.1"];
  const browser = await chromium.launch({ executablePath, args });
  const context = await browser.newContext(options);
  context.setDefaultTimeout(PATIENCE_MS);
  /** @type {Error[]} */
  const uncaught = [];
  context.on("weberror", (error) => uncaught.push(error.error()));
  t.after(async () => {
    await browser.close();
    assert.deepEqual(uncaught, []);
  });
  return context.newPage();
}
