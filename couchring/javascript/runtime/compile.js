// From source text in the design document to functions, and CommonJS modules.

// The design document, set once. A context serves no other.
let design;

const makeFunction = Function;

// A direct `eval` in a sloppy function: what the source declares stays its own, and old code still runs.
const evaluate = makeFunction("require", "return eval(arguments[1])");

const GAP = String.raw`(?:\s|/\*[^]*?\*/|//.*\n)*`;
const NAMELESS = new RegExp(String.raw`(?<![\w$.])function(?=${GAP}\()`, "g");
const GIVEN_NAME = "__anonymous__";

function parses(source) {
  try {
    makeFunction(source);
    return true;
  } catch {
    return false;
  }
}

function withNamesAt(source, positions) {
  return [0, ...positions].map((from, i) => source.slice(from, positions[i])).join(` ${GIVEN_NAME} `);
}

// `function (doc) {...}` as a statement is not JavaScript, but is how most design functions are written,
// often after helpers. Naming it mends that. To tell it from look-alikes in strings, comments and inner
// functions we ask the real parser: the text parses for as long as the named ones include it.
function nameTheAnonymous(source) {
  const positions = Array.from(source.matchAll(NAMELESS), (match) => match.index + "function".length);
  const allNamed = withNamesAt(source, positions);
  // Something else is wrong too, and evaluating this text will say what.
  if (!parses(allNamed)) return allNamed;
  let low = 0;
  let high = positions.length;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (parses(withNamesAt(source, positions.slice(middle)))) low = middle;
    else high = middle;
  }
  return `${withNamesAt(source, [positions[low]])}\n;${GIVEN_NAME}`;
}

function asScript(source) {
  const expression = `(${source.trimEnd().replace(/;$/, "")}\n)`;
  if (parses(expression)) return expression;
  return parses(source) ? source : nameTheAnonymous(source);
}

function compile(source) {
  const excerpt = source.length > 1000 ? `${source.slice(0, 1000)}...` : source;
  let value;
  try {
    value = evaluate(requireFrom([]), asScript(source));
  } catch (thrown) {
    throw new Failure("compilation_error", `${describe(thrown)} (${excerpt})`);
  }
  if (typeof value !== "function") {
    throw new Failure("compilation_error", `Expression does not eval to a function. (${excerpt})`);
  }
  return value;
}

function member(path) {
  let value = design;
  for (const name of path) {
    if (value === null || typeof value !== "object" || !hasOwn(value, name)) return undefined;
    value = value[name];
  }
  return value;
}

const compiled = new Map();

function functionAt(path) {
  const key = stringify(path);
  if (!compiled.has(key)) {
    const source = member(path);
    if (typeof source !== "string") {
      throw new Failure("not_found", `missing function ${path.join(".")} on design doc ${design._id}`);
    }
    compiled.set(key, compile(source));
  }
  return compiled.get(key);
}

const modules = new Map();

function modulePath(directory, name) {
  const steps = String(name).split("/");
  const path = steps[0] === "." || steps[0] === ".." ? [...directory] : [];
  for (const step of steps) {
    if (step === "..") {
      if (path.pop() === undefined) {
        throw new Failure("invalid_require_path", `"${name}" leads out of the design document.`);
      }
    } else if (step !== ".") {
      path.push(step);
    }
  }
  return path;
}

function loadModule(path) {
  const id = path.join("/");
  if (modules.has(id)) return modules.get(id).exports;
  const source = member(path);
  if (typeof source !== "string") {
    const problem = source === undefined ? "is not in the design document" : "is not a string of JavaScript";
    throw new Failure("invalid_require_path", `"${id}" ${problem}.`);
  }
  // Listed before it runs, so that modules which require each other get each other's exports so far.
  const module = { id, exports: {} };
  modules.set(id, module);
  try {
    const body = makeFunction("module", "exports", "require", source);
    body.call(globalThis, module, module.exports, requireFrom(path.slice(0, -1)));
  } catch (thrown) {
    modules.delete(id);
    throw new Failure("compilation_error", `Module require('${id}') raised error ${describe(thrown)}`);
  }
  return module.exports;
}

function requireFrom(directory) {
  return (name) => loadModule(modulePath(directory, name));
}
