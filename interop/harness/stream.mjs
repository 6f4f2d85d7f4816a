// A subscriber that collects a stream's events.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";

import { until } from "./process.mjs";

/**
 * Reads `url` until the test ends. If `fallback` is given, it resumes there whenever the stream breaks.
 * @param {import("node:test").TestContext} t
 * @param {string} url
 * @param {{ headers?: Record<string, string>, fallback?: string }} [options]
 */
export async function subscribe(t, url, { headers = {}, fallback } = {}) {
  const stop = new AbortController();
  t.after(() => stop.abort());
  /** @type {any[]} */
  const events = [];
  let cursor = "";
  let taken = 0;
  const reader = {
    events,
    hasEnded: false,
    next: async () => {
      await until("an event", () => events.length > taken);
      return events[taken++];
    },
    close: () => stop.abort(),
  };

  /** @param {string} from */
  const open = async (from) => {
    const answer = await fetch(from, { headers: { "last-event-id": cursor, ...headers }, signal: stop.signal });
    assert.equal(answer.status, 200);
    return /** @type {ReadableStream<Uint8Array<ArrayBuffer>>} */ (answer.body);
  };
  /** @param {ReadableStream<Uint8Array<ArrayBuffer>>} body */
  const read = async (body) => {
    /** @type {string[]} */
    let pieces = [];
    for await (const text of body.pipeThrough(new TextDecoderStream())) {
      pieces.push(text);
      if (!text.includes("\n")) continue;
      const frames = pieces.join("").split("\n\n");
      pieces = frames.splice(-1);
      for (const line of frames.flatMap((frame) => frame.split("\n"))) {
        if (line.startsWith("id: ")) cursor = line.slice(4);
        if (line.startsWith("data: ")) events.push(JSON.parse(line.slice(6)));
      }
    }
  };
  /** @param {ReadableStream<Uint8Array<ArrayBuffer>>} first */
  const follow = async (first) => {
    await read(first).catch(() => {});
    while (fallback && !stop.signal.aborted) await open(fallback).then(read).catch(() => sleep(100));
    reader.hasEnded = true;
  };
  void follow(await open(url));
  return reader;
}
