// Functions that run once for each item of a batch: map, reduce, validation and filters.

const SLICE_MILLISECONDS = 50;
const SLICE_CHARACTERS = 1 << 19;

// Answers the items in order, and stops early when it has had its share of time or output; the node sends
// the rest again. Thus the time limit is in effect a limit on one item, and slow functions take turns.
function answerEach(items, answer) {
  const deadline = now() + SLICE_MILLISECONDS;
  const answers = [];
  let characters = 0;
  for (const item of items) {
    const json = answer(item);
    answers.push(json);
    characters += json.length;
    if (characters > SLICE_CHARACTERS || now() > deadline) break;
  }
  return `[${answers.join()}]`;
}

let emitted = [];
let maxEmits = Infinity;

function emit(key, value) {
  if (emitted.length >= maxEmits) passLimit(`A map function emitted over ${maxEmits} rows for one document.`);
  emitted.push([key, value instanceof Error ? { error: value.name, message: value.message } : value]);
}

function sum(values) {
  let total = 0;
  for (const key in values) total += values[key];
  return total;
}

function freezeAll(object) {
  freeze(object);
  for (const key in object) {
    const value = object[key];
    if (typeof value === "object" && value !== null && hasOwn(object, key)) freezeAll(value);
  }
}

// Map and reduce carry on after an exception: one odd document must not make a view unusable.
function tolerate(thrown, where) {
  if (passedLimit) throw passedLimit;
  if (thrown === "fatal_error") throw new Failure("map_runtime_error", "function raised 'fatal_error'");
  if (isArray(thrown) && thrown[0] === "fatal") throw requestedFailure(thrown);
  log(`function raised exception ${describe(thrown)}${where}`);
}

function rowsOf(map, doc) {
  const id = doc._id;
  emitted = [];
  try {
    map(doc);
    return stringify(emitted);
  } catch (thrown) {
    tolerate(thrown, ` with doc._id ${id}`);
    return "[]";
  }
}

// Freezing a document costs more than parsing and mapping it. It is needless for a lone function in which
// nothing looks like a write. Should this guess be wrong, the function sees its own change and no other does.
const MAY_WRITE = new RegExp(
  String.raw`(?:\.\s*[^\s=!<>.]+|[\])}/])\s*(?:[-+*/%&|^?]*|<<|>>>?)=(?![=>])|\+\+|--|` +
    String.raw`\b(?:delete|with|push|pop|shift|unshift|splice|sort|reverse|fill|copyWithin|assign|` +
    String.raw`defineProperty|defineProperties|setPrototypeOf|isFrozen|Reflect|require|eval|Function)\b`,
);

let mapper;

function makeMapper(sources) {
  const maps = sources.map(compile);
  if (maps.length === 1 && !MAY_WRITE.test(sources[0])) return (doc) => `[${rowsOf(maps[0], doc)}]`;
  return (doc) => {
    freezeAll(doc);
    return `[${maps.map((map) => rowsOf(map, doc)).join()}]`;
  };
}

function mapBatch([limit], docs) {
  maxEmits = limit;
  mapper ??= makeMapper(design.sources);
  return answerEach(docs, mapper);
}

const isOverflow = (value) => value?.reduce_overflow_error !== undefined;

let reducer;

function reduceBatch([rereduce, limit], groups) {
  reducer ??= compile(design.sources[0]);
  return answerEach(groups, (group) => {
    if (rereduce && group.some(isOverflow)) return stringify(group.find(isOverflow));
    const keys = rereduce ? null : group.map((row) => [row.key, row.id]);
    const values = rereduce ? group.slice() : group.map((row) => row.value);
    let json = "null";
    try {
      json = stringify(reducer(keys, values, rereduce)) ?? json;
    } catch (thrown) {
      tolerate(thrown, " in a reduce");
    }
    if (limit === "false" || json.length <= 4096) return json;
    const size = stringify(rereduce ? group : group.map((row) => [[row.key, row.id], row.value])).length;
    if (json.length * 2 <= size) return json;
    const reason = `Reduce output must shrink more rapidly: input size: ${size} output size: ${json.length}`;
    log(`reduce_overflow_error: ${reason}`);
    return limit === "log" ? json : stringify({ reduce_overflow_error: reason });
  });
}

function validateBatch(context, edits) {
  const validate = functionAt(["validate_doc_update"]);
  // Each edit gets its own user and security objects, so that a batch is judged as single writes would be.
  const contextJson = stringify(context);
  return answerEach(edits, ([newDoc, oldDoc]) => {
    try {
      validate.call(design, newDoc, oldDoc, ...parse(contextJson));
      return "null";
    } catch (thrown) {
      return stringify(asFailure(thrown));
    }
  });
}

function filterBatch([name, request], docs) {
  const filter = functionAt(["filters", name]);
  anyCase(request);
  return answerEach(docs, (doc) => (filter.call(design, doc, request) ? "true" : "false"));
}

function viewFilterBatch([name, limit], docs) {
  const map = functionAt(["views", name, "map"]);
  maxEmits = limit;
  return answerEach(docs, (doc) => {
    freezeAll(doc);
    return rowsOf(map, doc) === "[]" ? "false" : "true";
  });
}
