// A link to a local port that a test can cut.
import { once } from "node:events";
import { connect, createServer } from "node:net";

/**
 * @param {import("node:test").TestContext} t
 * @param {number} port
 */
export async function startProxy(t, port) {
  /** @type {Set<import("node:net").Socket>} */
  const clients = new Set();
  let isCut = false;
  const server = createServer((client) => {
    if (isCut) return void client.destroy();
    const upstream = connect(port, "127.0.0.1");
    clients.add(client);
    for (const [from, to] of [[client, upstream], [upstream, client]]) {
      from.on("error", () => to.destroy()).pipe(to);
    }
    client.on("close", () => {
      clients.delete(client);
      upstream.destroy();
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");

  const proxy = {
    url: `http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}`,
    /** Drops every connection, and each new one until it is restored. */
    cut() {
      isCut = true;
      for (const client of clients) client.destroy();
    },
    restore() {
      isCut = false;
    },
  };
  t.after(() => {
    proxy.cut();
    server.close();
  });
  return proxy;
}
