// The page in examples/browser, opened from disk as its readers will open it.
import assert from "node:assert/strict";
import { test } from "node:test";

import { needsChromium, openPage, startProxy, startRelay, until } from "./harness/index.mjs";

async function watch(t, url) {
  const page = await openPage(t);
  await page.goto(new URL("../examples/browser/index.html", import.meta.url).href);
  await page.getByLabel("Stream").fill(url);
  await page.getByRole("button", { name: "Watch" }).click();
  await page.getByRole("status").getByText("Connected").waitFor();
  return page;
}

test("it shows history and then live events, as text and with every digit", needsChromium(), async (t) => {
  const relay = await startRelay(t, ["--channel", "demo"]);
  await relay.publish("demo", '{"id":9007199254740993}');
  const page = await watch(t, `${relay.url}/demo/events`);
  await relay.publish("demo", "<b>bold</b>");

  await page.getByText("<b>bold</b>").waitFor();
  assert.equal(await page.locator("li b").count(), 0);
  assert.match(await page.locator("li").last().innerText(), /9007199254740993/);
});

test("it comes back after a 503, where EventSource alone gives up", needsChromium(), async (t) => {
  const relay = await startRelay(t, ["--channel", "demo", "--max-clients", "1"]);
  const link = await startProxy(t, relay.port);
  const page = await watch(t, `${link.url}/demo/events`);
  await relay.publish("demo", "first");
  await page.getByText("first").waitFor();

  link.cut();
  const rival = await until("the only slot", async () => {
    const response = await fetch(`${relay.url}/demo/events`);
    return response.ok ? response : response.body.cancel();
  });
  link.restore();
  await page.getByRole("status").getByText("Refused").waitFor();
  await relay.publish("demo", "second");
  await rival.body.cancel();

  await page.getByText("second").waitFor();
  assert.deepEqual(await page.locator("li pre").allInnerTexts(), ['"second"', '"first"']);
});
