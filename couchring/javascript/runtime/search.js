// The index functions of search. Each call of `index` makes one `SearchField`: see search/fields.py.

const EXACT = 0;
const TEXT = 1;
const NOT_INDEXED = 2;
const wellFormed = unbound(String.prototype.toWellFormed);

let searchFields = "";
let searchFieldCount = 0;

function requireType(what, value, ...types) {
  for (let i = 0; i < types.length; i++) if (typeof value === types[i]) return;
  throw new TypeError(`${what} must be a ${join(types, " or a ")}, not ${typeof value}`);
}

function addField(name, value, indexed, stored, facet, boost = 1) {
  requireType("name", name, "string");
  if (name[0] === "_") throw new TypeError("name must not start with an underscore");
  if (typeof value === "number" && value - value !== 0) throw new TypeError(`value must be finite, not ${value}`);
  if (searchFieldCount >= maxEmits) passLimit(`An index function made over ${maxEmits} fields for one document.`);
  const json = toJson(typeof value === "string" ? wellFormed(value) : value);
  const flags = `${indexed},${stored},${facet},${boost}`;
  searchFields += `${searchFieldCount++ ? "," : ""}[${toJson(wellFormed(name))},${json},${flags}]`;
}

const isYes = (option) => option === true || option === "yes" || option === "true";

// Clouseau's: the value decides the type.
function indexByValue(name, value, options) {
  requireType("value", value, "string", "number", "boolean");
  if (options) requireType("options", options, "object");
  const mode = options?.index;
  const whole = typeof value !== "string" || mode === "not_analyzed" || mode === "not_analyzed_no_norms";
  const indexed = mode === false || mode === "no" ? NOT_INDEXED : whole ? EXACT : TEXT;
  const boost = typeof options?.boost === "number" && options.boost > 0 && options.boost < Infinity ? options.boost : 1;
  addField(name, value, indexed, isYes(options?.store), isYes(options?.facet), boost);
}

// Nouveau's: the type comes first.
function indexByType(type, name, value, options) {
  if (type === "stored") {
    requireType("value", value, "string", "number");
    addField(name, value, NOT_INDEXED, true, false);
  } else if (type === "string" || type === "text" || type === "double") {
    requireType("value", value, type === "double" ? "number" : "string");
    addField(name, value, type === "text" ? TEXT : EXACT, isYes(options?.store), false);
  } else {
    throw new TypeError(`the type ${type} is not one of text, string, double and stored`);
  }
}

function indexBatch([limit, typed], docs) {
  globals.index = typed ? indexByType : indexByValue;
  const indexDocument = designFunction();
  maxEmits = limit;
  return answerEach(docs, (doc) => {
    const id = doc._id;
    searchFields = "";
    searchFieldCount = 0;
    try {
      indexDocument(doc);
      return `[${searchFields}]`;
    } catch (thrown) {
      tolerate(thrown, ` with doc._id ${id}`);
      return "[]";
    }
  });
}
