// From source text in the design document to the function, and CommonJS modules.

// A direct `eval` in a sloppy function: what the source declares stays its own, and old code still runs.
const evaluate = Function("require", "return eval(arguments[1])");

function asScript(source) {
  const text = trim(source);
  const expression = allowNameless(`(${text[text.length - 1] === ";" ? slice(text, 0, -1) : text}\n)`);
  return syntaxErrorIn(expression) ? allowNameless(source) : expression;
}

function compile(source) {
  const excerpt = source.length > 1000 ? `${slice(source, 0, 1000)}...` : source;
  let value;
  try {
    value = evaluate(requireFrom(own([])), asScript(source));
  } catch (thrown) {
    throw new Failure("compilation_error", `${describe(thrown)} (${excerpt})`);
  }
  if (typeof value !== "function") {
    throw new Failure("compilation_error", `Expression does not eval to a function. (${excerpt})`);
  }
  return value;
}

let compiled;

function designFunction() {
  if (typeof functionSource !== "string") {
    const where = `${join(functionPath, ".")} on design doc ${design._id}`;
    if (functionSource === undefined) throw new Failure("not_found", `missing function ${where}`);
    throw new Failure("compilation_error", `${where} is not a string of JavaScript.`);
  }
  return (compiled ??= compile(functionSource));
}

const modules = create(null);

function modulePath(directory, name) {
  const steps = split(String(name), "/");
  const path = steps[0] === "." || steps[0] === ".." ? directory.slice() : own([]);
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
  if (id in modules) return modules[id].exports;
  const source = member(path);
  if (typeof source !== "string") {
    const problem = source === undefined ? "is not in the design document" : "is not a string of JavaScript";
    throw new Failure("invalid_require_path", `"${id}" ${problem}.`);
  }
  // Listed before it runs, so that modules which require each other get each other's exports so far.
  const module = { id, exports: {} };
  modules[id] = module;
  try {
    // The globals are parameters around it, so that a module which assigns `sum` or `log` changes only its own.
    const text = `return function (module, exports, require) {${allowNameless(source)}\n}`;
    const names = own(keys(API));
    const body = apply(Function(names.join(), text), undefined, names.map((name) => API[name]));
    hidingExtensions(() => apply(body, globals, [module, module.exports, requireFrom(path.slice(0, -1))]));
  } catch (thrown) {
    delete modules[id];
    throw new Failure("compilation_error", `Module require('${id}') raised error ${describe(thrown)}`);
  }
  return module.exports;
}

function requireFrom(directory) {
  return (name) => loadModule(modulePath(directory, name));
}
