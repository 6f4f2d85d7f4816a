// Drives the inspector as its user does.
import assert from "node:assert/strict";

import { openPage } from "./browser.mjs";
import { until } from "./process.mjs";

/** @typedef {import("playwright-core").Page} Page */

/**
 * Opens `url` and waits until it is live. Whatever the page's own policy has to block fails the test.
 * @param {import("node:test").TestContext} t
 * @param {string} url
 * @param {import("playwright-core").BrowserContextOptions} [options]
 */
export async function inspect(t, url, options) {
  const page = await openPage(t, { locale: "en-US", ...options });
  /** @type {string[]} */
  const blocked = [];
  page
    .context()
    .on("console", (message) => /Content Security Policy|Trusted/.test(message.text()) && blocked.push(message.text()));
  t.after(() => assert.deepEqual(blocked, []));
  await page.goto(url);
  await showsState(page, "Live");
  return page;
}

/**
 * @param {Page} page
 * @param {string} state
 */
export function showsState(page, state) {
  return page.getByRole("status").getByText(state, { exact: true }).waitFor();
}

/** @param {Page} page */
export function rows(page) {
  return page.getByRole("listbox").getByRole("option");
}

/**
 * Waits until the rows in view have these titles.
 * @param {Page} page
 * @param {string[]} expected
 */
export async function lists(page, expected) {
  const titles = () => rows(page).locator(".title").allTextContents();
  await until("the rows", async () => (await titles()).join("\n") === expected.join("\n")).catch(() => {});
  assert.deepEqual(await titles(), expected);
}

/**
 * Scrolls through the whole list, older pages included, and gives every row's id.
 * @param {Page} page
 */
export function allRowIds(page) {
  return page.locator(".list").evaluate(async (list) => {
    /** @type {string[]} */
    const ids = [];
    const frame = () => new Promise(requestAnimationFrame);
    for (let isLast = false; !isLast; list.scrollTop += list.clientHeight) {
      await frame().then(frame);
      for (const row of list.querySelectorAll("[role=option]")) {
        ids[Number(row.ariaPosInSet) - 1] = row.id.slice("row-".length);
        isLast = row.ariaPosInSet === row.ariaSetSize;
      }
    }
    return ids;
  });
}

/** @param {Page} page */
export function details(page) {
  return page.getByRole("region", { name: "Details" });
}

/**
 * @param {Page} page
 * @param {string} name
 */
export function press(page, name) {
  return page.getByRole("button", { name, exact: true }).click();
}

/**
 * Presses a button that copies, and gives what pasting gives.
 * @param {Page} page
 * @param {string} name
 */
export async function copied(page, name) {
  await page.locator("#toast").evaluate((toasts) => toasts.replaceChildren());
  await press(page, name);
  await page.getByRole("status").getByText("Copied").waitFor();
  const field = await page.evaluateHandle(() => document.body.appendChild(document.createElement("textarea")));
  await field.press("ControlOrMeta+v");
  return field.evaluate((area) => (area.remove(), area.value));
}
