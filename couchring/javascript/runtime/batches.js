// Functions that run once for each item of a batch: map, reduce, validation and filters.

const SLICE_MILLISECONDS = 50;
const SLICE_CHARACTERS = 1 << 19;

// Answers the items in order, and stops early when it has had its share of time or output; the node sends
// the rest again. Thus the time limit is in effect a limit on one item, and slow functions take turns.
function answerEach(items, answer) {
  const deadline = now() + SLICE_MILLISECONDS;
  const answers = own([]);
  let characters = 0;
  for (const item of items) {
    const json = answer(item);
    answers.push(json);
    characters += json.length;
    if (characters > SLICE_CHARACTERS || now() > deadline) break;
  }
  return `[${answers.join()}]`;
}

let emitted = own([]);
let maxEmits = Infinity;

function emit(key, value) {
  if (emitted.length >= maxEmits) passLimit(`A map function emitted over ${maxEmits} rows for one document.`);
  const row = [key, value instanceof Error ? own({ error: value.name, message: value.message }) : value];
  emitted.push(dataObject ? own(row) : row);
}

function sum(values) {
  let total = 0;
  for (const key in values) if (hasOwn(values, key)) total += values[key];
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
  // This runs for every document, and two calls that are seldom needed would show.
  emitted = dataObject ? own([]) : [];
  try {
    map(doc);
    return modulesHaveHooks ? stringify(emitted) : toJson(emitted);
  } catch (thrown) {
    tolerate(thrown, ` with doc._id ${id}`);
    return "[]";
  }
}

// Freezing a document costs more than parsing and mapping it. It is needless for a function in which
// nothing looks like a write. Should this guess be wrong, the function sees its own change and no other does.
const MAY_WRITE = new RegExp(
  String.raw`(?:\.\s*[^\s=!<>.]+|[\])}/])\s*(?:[-+*/%&|^?]*|<<|>>>?)=(?![=>])|\+\+|--|` +
    String.raw`\b(?:delete|with|push|pop|shift|unshift|splice|sort|reverse|fill|copyWithin|assign|` +
    String.raw`defineProperty|defineProperties|setPrototypeOf|isFrozen|Reflect|require|eval|Function)\b`,
);

let mayWrite;

function mapBatch([limit], docs) {
  const map = designFunction();
  maxEmits = limit;
  mayWrite ??= exec(MAY_WRITE, functionSource) !== null;
  return answerEach(docs, (doc) => {
    if (mayWrite) freezeAll(doc);
    return rowsOf(map, doc);
  });
}

const isOverflow = (value) => typeof value === "object" && value?.reduce_overflow_error !== undefined;

function reduceBatch([rereduce, limit, threshold, ratio], groups) {
  const reducer = designFunction();
  return answerEach(groups, (group) => {
    if (rereduce && group.some(isOverflow)) return stringify(group.find(isOverflow));
    const sources = rereduce ? null : group.map((row) => own([row.key, row.id]));
    const values = rereduce ? group.slice() : group.map((row) => row.value);
    let json = "null";
    try {
      json = stringify(reducer(sources, values, rereduce)) ?? json;
    } catch (thrown) {
      tolerate(thrown, " in a reduce");
    }
    if (limit === "false" || json.length <= threshold) return json;
    const size = stringify(rereduce ? group : group.map((row) => own([own([row.key, row.id]), row.value]))).length;
    if (json.length * ratio <= size) return json;
    const reason = `Reduce output must shrink more rapidly: input size: ${size} output size: ${json.length}`;
    log(`reduce_overflow_error: ${reason}`);
    return limit === "log" ? json : stringify(own({ reduce_overflow_error: reason }));
  });
}

// For a function's author: what it gives, throws and logs goes in the answer, and not in the node's log.
function trial(run) {
  let outcome;
  try {
    outcome = `"result":${stringify(run()) ?? "null"}`;
  } catch (thrown) {
    if (passedLimit) throw passedLimit;
    outcome = `"error":${stringify(describe(thrown))}`;
  }
  return `{${outcome},"log":${stringify(takeLog())}}`;
}

function tryMapBatch([limit], docs) {
  const map = designFunction();
  maxEmits = limit;
  return answerEach(docs, (doc) =>
    trial(() => {
      emitted = own([]);
      freezeAll(doc);
      map(doc);
      return emitted;
    }),
  );
}

function tryReduceBatch(_arguments, groups) {
  const reducer = designFunction();
  return answerEach(groups, (group) => {
    const sources = group.map((row) => own([row.key, row.id]));
    const values = group.map((row) => row.value);
    return trial(() => reducer(sources, values, false));
  });
}

function validateBatch(context, edits) {
  const validate = designFunction();
  // Each edit gets its own user and security objects, so that a batch is judged as single writes would be.
  const contextJson = stringify(context);
  return answerEach(edits, ([newDoc, oldDoc]) => {
    try {
      apply(validate, design, [newDoc, oldDoc, ...parse(contextJson)]);
      return "null";
    } catch (thrown) {
      return stringify(asFailure(thrown));
    }
  });
}

function filterBatch([request], docs) {
  const filter = designFunction();
  anyCase(request);
  return answerEach(docs, (doc) => (apply(filter, design, [doc, request]) ? "true" : "false"));
}

function viewFilterBatch([limit], docs) {
  const map = designFunction();
  maxEmits = limit;
  return answerEach(docs, (doc) => {
    freezeAll(doc);
    return rowsOf(map, doc) === "[]" ? "false" : "true";
  });
}
