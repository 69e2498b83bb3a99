// The globals that design functions see, and the entry point that the worker calls.

const API = { emit, getRow, isArray, log, provides, registerType, send, start, sum, toJSON: stringify };
assign(globals, API);

const OPERATIONS = {
  __proto__: null,
  check() {
    designFunction();
    return "null";
  },
  map: mapBatch,
  try_map: tryMapBatch,
  try_reduce: tryReduceBatch,
  index: indexBatch,
  reduce: reduceBatch,
  validate: validateBatch,
  filter: filterBatch,
  view_filter: viewFilterBatch,
  show,
  update,
  rewrite,
  list,
};

// Joining makes a flat string. Concatenating can make a rope, which the binding cannot hand to Python.
function reply(json, field = "value") {
  return join(['{"', field, '":', json, ',"log":', stringify(takeLog()), "}"], "");
}

// Throws only when memory has run out.
return (operation, argumentsJson, itemsJson) => {
  newPage();
  try {
    const json = OPERATIONS[operation](parse(argumentsJson), parse(itemsJson));
    if (passedLimit) throw passedLimit;
    return reply(json);
  } catch (thrown) {
    return reply(failureJson(passedLimit ?? thrown), "failure");
  } finally {
    passedLimit = undefined;
    emitted = own([]);
    newPage();
  }
};

function failureJson(thrown) {
  try {
    return stringify(asFailure(thrown));
  } catch {
    return stringify(new Failure("unknown_error", "A design function threw a value with no JSON form."));
  }
}
