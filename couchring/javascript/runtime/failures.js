// What goes wrong in a design function, and the lines it leaves in the log.

const MAX_LOG_LINES = 50;
const MAX_LOG_CHARACTERS = 4000;

// An error in the terms of the HTTP API. It ends the whole call.
class Failure {
  constructor(error, reason) {
    this.error = error;
    this.reason = reason;
  }
}
setPrototypeOf(Failure.prototype, dataObject ?? OBJECT);

let logLines = own([]);

function log(message) {
  if (logLines.length < MAX_LOG_LINES) {
    logLines.push(slice(describe(message), 0, MAX_LOG_CHARACTERS));
  } else if (logLines.length === MAX_LOG_LINES) {
    logLines.push("(more lines from this batch are left out)");
  }
}

function takeLog() {
  const lines = logLines;
  logLines = own([]);
  return lines;
}

function describe(value) {
  if (typeof value === "string") return value;
  if (value instanceof Failure) return `${value.error}: ${describe(value.reason)}`;
  try {
    return value instanceof Error ? String(value) : (stringify(value) ?? String(value));
  } catch {
    return "a value with no JSON form";
  }
}

// The failure that a function asks for by throwing one of the shapes that CouchDB knows, if it does.
function requestedFailure(thrown) {
  if (thrown instanceof Failure) return thrown;
  if (typeof thrown !== "object" || thrown === null) return undefined;
  if (isArray(thrown) && (thrown[0] === "error" || thrown[0] === "fatal")) {
    return new Failure(describe(thrown[1]), thrown[2]);
  }
  for (const name of own(["forbidden", "unauthorized"])) {
    if (hasOwn(thrown, name)) return new Failure(name, thrown[name]);
  }
  return thrown.error && thrown.reason ? new Failure(describe(thrown.error), thrown.reason) : undefined;
}

function asFailure(thrown) {
  const requested = requestedFailure(thrown);
  if (requested) return requested;
  if (thrown instanceof Error) return new Failure(describe(thrown.name), thrown.message);
  const names = typeof thrown === "object" ? keys(thrown) : [];
  return new Failure("unknown_error", names.length === 1 ? thrown[names[0]] : thrown);
}
