// As much of GitHub as the relay calls, with a sign-in page for a real browser.
import { createHash, randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

/** @param {string} login */
export function tokenOf(login) {
  return `gho_${login.padEnd(36, "0")}`;
}

/**
 * Each user sees every repository of their organizations. Gives the flags that point a relay here.
 * @param {import("node:test").TestContext} t
 * @param {Record<string, string[]>} users each login's organizations
 */
export async function startGitHub(t, users) {
  /** @type {Map<string, { login: string, challenge: string | null }>} */
  const codes = new Map();
  const logins = Object.keys(users);

  const server = createServer(async (request, response) => {
    const { pathname, searchParams: query } = new URL(request.url ?? "", url);
    const json = (/** @type {unknown} */ body, status = 200) => response.writeHead(status).end(JSON.stringify(body));

    if (pathname === "/login/oauth/authorize") {
      const link = (/** @type {string} */ login) => {
        const code = randomUUID();
        codes.set(code, { login, challenge: query.get("code_challenge") });
        return `<a href="${query.get("redirect_uri")}?code=${code}&state=${query.get("state")}">Authorize ${login}</a>`;
      };
      return response.writeHead(200, { "content-type": "text/html" }).end(logins.map(link).join("<br>"));
    }
    if (pathname === "/login/oauth/access_token") {
      const form = new URLSearchParams(await text(request));
      const grant = codes.get(form.get("code") ?? "");
      codes.delete(form.get("code") ?? "");
      const challenge = createHash("sha256").update(form.get("code_verifier") ?? "").digest("base64url");
      if (form.get("client_secret") !== "client-secret") return json({ error: "incorrect_client_credentials" });
      if (grant?.challenge !== challenge) return json({ error: "bad_verification_code" });
      return json({ access_token: tokenOf(grant.login) });
    }

    const login = logins.find((login) => request.headers.authorization === `Bearer ${tokenOf(login)}`);
    if (login === undefined) return json({ message: "Bad credentials" }, 401);
    if (pathname === "/api/user") return json({ login, id: logins.indexOf(login) + 1 });
    if (pathname === "/api/user/orgs") return json(users[login].map((login) => ({ login })));
    if (users[login].some((name) => pathname.startsWith(`/api/repos/${name.toLowerCase()}/`))) return json({});
    return json({ message: "Not Found" }, 404);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}`;
  // Its pages are on another site than the relay, so that the browser's rules for cookies apply.
  return ["--github-url", url.replace("127.0.0.1", "localhost"), "--github-api-url", `${url}/api`];
}
