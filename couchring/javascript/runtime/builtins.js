// The files of this directory share one scope, which no design function can see. But they share their built-ins
// with one function, which may replace or extend any of them. So these files call only what is kept here, and
// methods of arrays that have been through `own`. Documents and requests are kept from such changes too.

const { Array, Error, Function, JSON, Object, Proxy, RegExp, String, parseFloat } = globalThis;
const globals = globalThis;
const { parse: parseJson, stringify: toJson } = JSON;
const { isArray } = Array;
const { assign, create, freeze, getOwnPropertyDescriptor, getPrototypeOf, hasOwn, keys, setPrototypeOf } = Object;
const { apply, defineProperty, deleteProperty } = Reflect;
const now = Date.now;
const ARRAY = Array.prototype;
const OBJECT = Object.prototype;

const unbound = (method) => Function.prototype.call.bind(method);
const exec = unbound(RegExp.prototype.exec);
const includes = unbound(String.prototype.includes);
const join = unbound(ARRAY.join);
const lowerCase = unbound(String.prototype.toLowerCase);
const slice = unbound(String.prototype.slice);
const splitText = unbound(String.prototype.split);
const trim = unbound(String.prototype.trim);
const upperCase = unbound(String.prototype.toUpperCase);
const split = (text, separator) => own(splitText(text, separator));

// Copies of the two prototypes as they were at the start, once `guardData` has made them.
let dataArray;
let dataObject;

// Puts a plain array or object out of reach of changes to the built-in prototypes.
function own(value) {
  if (dataObject === undefined) return value;
  const prototype = getPrototypeOf(value);
  if (prototype === ARRAY) return setPrototypeOf(value, dataArray);
  return prototype === OBJECT ? setPrototypeOf(value, dataObject) : value;
}

function ownAll(value) {
  if (typeof value !== "object" || value === null) return value;
  if (isArray(value)) {
    setPrototypeOf(value, dataArray);
    for (let i = 0; i < value.length; i++) if (typeof value[i] === "object") ownAll(value[i]);
  } else {
    setPrototypeOf(value, dataObject);
    for (const key in value) if (typeof value[key] === "object") ownAll(value[key]);
  }
  return value;
}

const parse = (json) => (dataObject === undefined ? parseJson(json) : ownAll(parseJson(json)));

// Guarding costs a walk over every document. It is needless for a function in which nothing looks like a way to
// a prototype. Should this guess be wrong, the function sees its own change and no other does.
const MAY_EXTEND = /[pP]roto|constructor|\b(?:require|eval|Function|Reflect|globalThis)\b|\b(?:Array|Object)\b(?!\.)|\\u/;

const ARRAY_MAKERS = "concat filter flat flatMap map slice splice toReversed toSorted toSpliced with";

// To be called before any code of the function runs.
function guardData() {
  dataObject = create(null, Object.getOwnPropertyDescriptors(OBJECT));
  dataArray = create(dataObject, Object.getOwnPropertyDescriptors(ARRAY));
  for (const name of ARRAY_MAKERS.split(" ")) {
    const make = ARRAY[name];
    dataArray[name] = function () {
      return own(apply(make, this, arguments));
    };
  }
  recognize(Array, Object.seal(dataArray));
  recognize(Object, Object.seal(dataObject));
  // QuickJS calls this method for every template literal, those of these files too.
  defineProperty(String.prototype, "concat", { writable: false, configurable: false });
  JSON.parse = (text, reviver) => (reviver === undefined ? parse(text) : parseJson(text, reviver));
  JSON.stringify = stringify;
}

const isInstance = unbound(Function.prototype[Symbol.hasInstance]);
const isPrototypeOf = unbound(OBJECT.isPrototypeOf);

// Keeps `doc.list instanceof Array` true.
function recognize(type, prototype) {
  defineProperty(type, Symbol.hasInstance, {
    configurable: true,
    value(value) {
      return isInstance(this, value) || (this === type && isPrototypeOf(prototype, value));
    },
  });
}

// In CouchDB a module has built-ins of its own. Here it needs its helpers where it put them, so they are only
// hidden from the function: `for...in` does not list them, and its `toJSON` methods are away while JSON is made.
const EXTENDED = [OBJECT, ARRAY, String.prototype, Date.prototype];
const displacedHooks = create(null);
let modulesHaveHooks = false;

function hookOf(prototype) {
  const descriptor = getOwnPropertyDescriptor(prototype, "toJSON");
  return descriptor && setPrototypeOf(descriptor, null);
}

// Sets the `toJSON` of a prototype, and returns the one that it had.
function swapHook(prototype, descriptor) {
  const before = hookOf(prototype);
  if (descriptor) defineProperty(prototype, "toJSON", descriptor);
  else deleteProperty(prototype, "toJSON");
  return before;
}

function hidingExtensions(runModule) {
  const before = own([]);
  for (let i = 0; i < EXTENDED.length; i++) before.push({ names: own(keys(EXTENDED[i])), hook: hookOf(EXTENDED[i]) });
  runModule();
  before.forEach(({ names, hook }, i) => {
    for (const name of own(keys(EXTENDED[i]))) {
      if (!names.includes(name)) defineProperty(EXTENDED[i], name, { __proto__: null, enumerable: false });
    }
    if (hookOf(EXTENDED[i])?.value !== hook?.value) {
      displacedHooks[i] = hook;
      modulesHaveHooks = true;
    }
  });
}

function swapModuleHooks() {
  for (const i in displacedHooks) displacedHooks[i] = swapHook(EXTENDED[i], displacedHooks[i]);
  modulesHaveHooks = !modulesHaveHooks;
}

function stringify(value, replacer, indent) {
  if (!modulesHaveHooks) return toJson(value, replacer, indent);
  swapModuleHooks();
  try {
    return toJson(value, replacer, indent);
  } finally {
    swapModuleHooks();
  }
}
