// A client of npm's `ws` whose JSON messages a test reads one by one.
import { once } from "node:events";

import WebSocket from "ws";

import { until } from "./process.mjs";

/**
 * Rejects with the status in its message, if the server refuses.
 * @param {import("node:test").TestContext} t
 * @param {string} url
 * @param {Record<string, string>} [headers]
 */
export async function connect(t, url, headers = {}) {
  const socket = new WebSocket(url, { headers });
  /** @type {any[]} */
  const unread = [];
  /** @type {{ code: number, reason: string } | undefined} */
  let end;
  socket.on("message", (data, isBinary) => unread.push(isBinary ? data : JSON.parse(String(data))));
  socket.on("close", (code, reason) => (end = { code, reason: String(reason) }));
  t.after(() => socket.terminate());
  await once(socket, "open");
  return {
    socket,
    unread,
    next: () => until("a message", () => unread.shift()),
    closed: () => until("the socket to close", () => end),
    /** @param {unknown} message */
    send: (message) => socket.send(JSON.stringify(message)),
  };
}
