// nginx, with a configuration and a folder of its own.
import assert from "node:assert/strict";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";

import { findProgram, start, tempDir, until } from "./process.mjs";

/** A loopback port that nothing listens on. */
export async function freePort() {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  await once(server.close(), "close");
  return port;
}

/**
 * Runs nginx with `http` inside its `http` block, and waits until it listens on `port`.
 * @param {import("node:test").TestContext} t
 * @param {number} port
 * @param {string} http
 */
export async function runNginx(t, port, http) {
  const dir = tempDir();
  const folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`);
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http { access_log off; ${folders.join(" ")} ${http} }`;
  writeFileSync(join(dir, "nginx.conf"), config);
  const nginx = start(t, findProgram("nginx") ?? "nginx", ["-e", "stderr", "-p", dir, "-c", "nginx.conf"]);
  await until("nginx to listen", () => {
    assert.equal(nginx.output.code, undefined, nginx.output.stderr);
    const socket = connect(port, "127.0.0.1");
    return once(socket, "connect").then(
      () => socket.destroy(),
      () => false,
    );
  });
}
