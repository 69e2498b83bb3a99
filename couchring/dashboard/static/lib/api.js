// Calls to the server, and who makes them.

import { ApiError, SILENT, refusal } from "./errors.js";
import { compact, parse } from "./json.js";

// Relative, so that a proxy may put the server under a prefix.
const ROOT = new URL("..", document.baseURI);

export const session = {
  /** Undefined until the server has said, and null for a stranger. */
  name: undefined,
  roles: [],
  isAdmin: false,
  usersDatabase: "_users",
  /** Resolves to whether the user has logged in again. */
  onExpired: async () => false,
  /** Hears how many copies have a write that fewer have than should. */
  onShortWrite: () => {},
  async refresh() {
    // Under `require_valid_user` a stranger is refused even this.
    const { userCtx, info } = await get("_session").catch((error) =>
      error.status === 401 ? { userCtx: { name: null, roles: [] } } : Promise.reject(error),
    );
    Object.assign(this, userCtx, { isAdmin: userCtx.roles.includes("_admin") });
    this.usersDatabase = info?.authentication_db ?? this.usersDatabase;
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

/** Like `fetch`, which cannot tell how much of a file has gone. */
const upload = (address, { method, headers, body, signal }, onProgress) =>
  new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const call = new XMLHttpRequest();
    call.open(method, address);
    for (const [name, value] of Object.entries(headers)) call.setRequestHeader(name, value);
    call.upload.onprogress = (event) => onProgress(event.loaded);
    call.onload = () => resolve(new Response(call.responseText, { status: call.status }));
    call.onerror = call.onabort = reject;
    signal?.addEventListener("abort", () => call.abort());
    call.send(body);
  });

async function send(method, where, { query, body, headers, signal, onProgress, onlyReads }) {
  const isFile = body instanceof Blob;
  const options = { method, signal, cache: "no-store", body: isFile ? body : body && compact(body) };
  options.headers = {
    Accept: "application/json",
    "Content-Type": isFile ? body.type || "application/octet-stream" : "application/json",
    // In place of a Basic challenge, for which the browser would open a dialog of its own.
    "X-CouchDB-WWW-Authenticate": "Cookie",
    ...headers,
  };
  try {
    const address = url(where, query);
    const response = await (onProgress ? upload(address, options, onProgress) : fetch(address, options));
    return { status: response.status, headers: response.headers, text: await response.text() };
  } catch {
    const changesNothing = method === "GET" || onlyReads || where === "_session";
    throw new ApiError(0, changesNothing ? SILENT : `${SILENT} It may or may not have made the change.`);
  }
}

async function hasExpired() {
  const { status, text } = await send("GET", "_session", {});
  return status === 401 || (status === 200 && JSON.parse(text).userCtx.name === null);
}

/**
 * Resolves to the answer's `body` and `headers`. With `exact`, the body is read by lib/json.js, as everything
 * that holds users' data must be. `messages` words the errors of some statuses.
 */
export async function exchange(method, where, options = {}) {
  let answer = await send(method, where, options);
  if (answer.status === 401 && where !== "_session" && (await hasExpired()) && (await session.onExpired())) {
    answer = await send(method, where, options);
  }
  if (answer.status >= 400) throw refusal(answer.status, answer.text, options.messages);
  const copies = answer.headers.get("X-Couchring-Copies");
  if (answer.status === 202 && copies) session.onShortWrite(Number(copies));
  return { body: options.exact ? parse(answer.text) : JSON.parse(answer.text), headers: answer.headers };
}

export const request = async (method, where, options) => (await exchange(method, where, options)).body;
export const get = (where, query, signal) => request("GET", where, { query, signal });
export const getExact = (where, query, signal) => request("GET", where, { query, signal, exact: true });
export const post = (where, body = {}, messages) => request("POST", where, { body, messages });

/** A query that is sent by POST. */
export const ask = (where, body, signal) =>
  request("POST", where, { body, signal, exact: true, onlyReads: true });

/** Where a query goes: to one partition, or to the whole database. */
export const scopePath = (db, partition) => (partition ? path(db, "_partition", partition) : path(db));

export const designPath = (db, partition, design, ...rest) =>
  `${scopePath(db, partition)}/${path("_design", design, ...rest)}`;
