// A limit that is passed ends the call, whatever the function catches: else a view would silently lack rows,
// or a validation pass what it never judged. The kernel sees to time and stack, and this file to memory.

const INTERNAL_ERROR = InternalError.prototype;
const SYNTAX_ERROR = SyntaxError.prototype;
const RANGE_ERROR = RangeError.prototype;

// It allocates nothing. With no memory left for the error QuickJS throws null, and with none for its message
// it has a stock one or none.
function isOutOfMemory(thrown) {
  if (typeof thrown !== "object") return false;
  if (thrown === null) return true;
  switch (getPrototypeOf(thrown)) {
    case INTERNAL_ERROR:
      switch (thrown.message) {
        case "out of memory":
        case "out of memory in regexp execution":
        case "string too long":
        case "Invalid error message":
        case "":
          return true;
        default:
          return false;
      }
    case SYNTAX_ERROR:
      return thrown.message === "out of memory" || thrown.message === "Invalid error message";
    case RANGE_ERROR:
      return thrown.message === "invalid string length";
    default:
      return false;
  }
}

function describeFrame(frame) {
  const place = `${frame.getFileName()}:${frame.getLineNumber()}:${frame.getColumnNumber()}`;
  return `    at ${frame.getFunctionName() || "<anonymous>"} (${frame.isNative() ? "native" : place})\n`;
}

// QuickJS calls this where a value is thrown, before any `catch`, `finally` or promise can swallow it.
let prepareStackTrace;
Error.prepareStackTrace = (thrown, frames) => {
  if (frames === null || isOutOfMemory(thrown)) outOfMemory();
  return prepareStackTrace ? prepareStackTrace(thrown, frames) : own(frames).map(describeFrame).join("");
};
// A library may set a hook of its own, which must not take the place of ours.
Object.defineProperty(Error, "prepareStackTrace", {
  configurable: false,
  get: () => prepareStackTrace,
  set(hook) {
    prepareStackTrace = hook;
  },
});

// The failure for a limit of our own that this call has passed.
let passedLimit;

function passLimit(reason) {
  throw (passedLimit = new Failure("os_process_error", reason));
}
