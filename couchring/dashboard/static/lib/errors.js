// The server's refusals, in words that say what to do.

import { compact } from "./json.js";

export class ApiError extends Error {
  /** A status of 0 means that there was no answer. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const SILENT = "The server does not answer.";

const PLAINER = new Map([
  ["Document update conflict.", "Someone else has changed this meanwhile. Reload the page, and try again."],
  ["Database does not exist.", "There is no database of that name. Check its spelling."],
  ["missing", "It does not exist. Check the spelling of its name."],
  ["deleted", "It has been deleted."],
  ["You are not allowed to access this db.", "You are not a member of this database. Ask one of its admins."],
  ["You are not a db or server admin.", "Only an admin of this database may do that."],
  ["You are not a server or db admin.", "Only an admin of this database may do that."],
  ["You are not a server admin.", "Only a server admin may do that."],
  ["document_too_large", "The document is too large. See max_document_size in the configuration."],
  ["attachment_too_large", "The file is too large. See max_attachment_size in the configuration."],
]);

/** `messages` has the caller's own words for some statuses, since only it knows what a 409 means. */
export function refusal(status, text, messages) {
  if (messages?.[status]) return new ApiError(status, messages[status]);
  try {
    const { error, reason } = JSON.parse(text);
    const said = typeof reason === "string" ? reason : compact(reason ?? error ?? status);
    return new ApiError(status, PLAINER.get(said) ?? PLAINER.get(error) ?? said);
  } catch {
    return new ApiError(status, `The server answered ${status}.`);
  }
}

/** For `.catch`: what is not there reads as `fallback`. */
export const ifMissing = (fallback) => (error) => (error.status === 404 ? fallback : Promise.reject(error));
