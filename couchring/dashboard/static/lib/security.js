// Reading a database's `_security`, as the server does. It is a Map, from lib/json.js.

import { session } from "./api.js";

/** `readers` is the old name of `members`. */
export const groupIn = (security, group) =>
  security.get(group) ?? (group === "members" ? security.get("readers") : null) ?? new Map();

export const listIn = (security, group, kind) => groupIn(security, group).get(kind) ?? [];

export const isPublic = (security) =>
  ["names", "roles"].every((kind) => !listIn(security, "members", kind).length);

export const mayAdminister = (security) =>
  session.isAdmin ||
  listIn(security, "admins", "names").includes(session.name) ||
  listIn(security, "admins", "roles").some((role) => session.roles.includes(role));
