// Calls to the server, and who makes them.

import { compact, parse } from "./json.js";

// Relative, so that a proxy may put the server under a prefix.
const ROOT = new URL("..", document.baseURI);
const POLL_TIMEOUT_MS = 10_000;

export class ApiError extends Error {
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

export const session = {
  name: null,
  isAdmin: false,
  /** Resolves to whether the user has logged in again. */
  onExpired: async () => false,
  async refresh() {
    const { userCtx } = await get("_session");
    this.name = userCtx.name;
    this.isAdmin = userCtx.roles.includes("_admin");
  },
};

/** A browser reads the segments . and .. as steps, escaped or not, and would reach another resource. */
export const isAddressable = (segment) => !["", ".", ".."].includes(segment);

export function path(...segments) {
  const wrong = segments.find((segment) => !isAddressable(segment));
  if (wrong !== undefined) throw new Error(`A browser cannot put the name "${wrong}" in a URL.`);
  return segments.map(encodeURIComponent).join("/");
}

export function documentPath(db, id, ...rest) {
  const special = /^(_design|_local)\/(.+)$/s.exec(id);
  return path(db, ...(special ? special.slice(1) : [id]), ...rest);
}

export function url(where, query = {}) {
  const address = new URL("./" + where, ROOT);
  address.username = address.password = "";
  address.search = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null));
  return address;
}

async function send(method, where, { query, body }) {
  const isFile = body instanceof Blob;
  const headers = {
    Accept: "application/json",
    "Content-Type": isFile ? body.type || "application/octet-stream" : "application/json",
    // In place of a Basic challenge, for which the browser would open a dialog of its own.
    "X-CouchDB-WWW-Authenticate": "Cookie",
  };
  const options = { method, headers, cache: "no-store", body: isFile ? body : body && compact(body) };
  // A node that hangs must not look well. Queries may rightly take long, so they have no limit.
  if (where === "_cluster") options.signal = AbortSignal.timeout(POLL_TIMEOUT_MS);
  try {
    const response = await fetch(url(where, query), options);
    return { status: response.status, text: await response.text() };
  } catch {
    throw new ApiError(0, "The server does not answer.");
  }
}

async function hasExpired() {
  const { status, text } = await send("GET", "_session", {});
  return status === 401 || (status === 200 && JSON.parse(text).userCtx.name === null);
}

function reasonIn(text, status) {
  try {
    const { error, reason } = JSON.parse(text);
    return typeof reason === "string" ? reason : compact(reason ?? error ?? status);
  } catch {
    return `The server answered ${status}.`;
  }
}

/** With `exact`, the answer is read by lib/json.js, as everything that holds users' data must be. */
export async function request(method, where, options = {}) {
  let answer = await send(method, where, options);
  if (answer.status === 401 && where !== "_session" && (await hasExpired()) && (await session.onExpired())) {
    answer = await send(method, where, options);
  }
  if (answer.status >= 400) throw new ApiError(answer.status, reasonIn(answer.text, answer.status));
  return options.exact ? parse(answer.text) : JSON.parse(answer.text);
}

export const get = (where, query) => request("GET", where, { query });
export const getExact = (where, query) => request("GET", where, { query, exact: true });
export const post = (where, body = {}) => request("POST", where, { body });

/** The query for keys that start with the prefix, in the order of code points. */
export const startingWith = (prefix) =>
  prefix ? { start_key: compact(prefix), end_key: compact(prefix + "\u{10ffff}") } : {};
