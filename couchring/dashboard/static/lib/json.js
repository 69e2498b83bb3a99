// JSON that comes back as it was. `JSON.parse` would round long numbers and put numeric keys first,
// so here a number keeps its text and an object is a Map.

export class Numeral {
  constructor(text) {
    this.text = text;
  }
}

export class JsonError extends Error {
  constructor(text, position, expected) {
    const lines = text.slice(0, position).split("\n");
    super(`Line ${lines.length}, column ${lines.at(-1).length + 1}: expected ${expected}.`);
    this.position = position;
  }
}

const SPACE = /[ \t\r\n]*/y;
const NUMBER = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y;
const WORD = /true|false|null/y;
const PLAIN = /[^"\\\x00-\x1f]*/y;
const ESCAPE = /\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})/y;

class Parser {
  at = 0;

  constructor(text) {
    this.text = text;
  }

  fail(expected) {
    throw new JsonError(this.text, this.at, expected);
  }

  take(pattern) {
    pattern.lastIndex = this.at;
    const found = pattern.exec(this.text)?.[0] ?? "";
    this.at += found.length;
    return found;
  }

  skip(mark) {
    this.take(SPACE);
    const found = this.text[this.at] === mark;
    if (found) this.at++;
    return found;
  }

  value() {
    if (this.skip("{")) return new Map(this.list("}", () => this.member()));
    if (this.skip("[")) return this.list("]", () => this.value());
    if (this.skip('"')) return this.restOfString();
    const number = this.take(NUMBER);
    return number ? new Numeral(number) : JSON.parse(this.take(WORD) || this.fail("a value"));
  }

  list(end, item) {
    const items = [];
    if (this.skip(end)) return items;
    do items.push(item());
    while (this.skip(","));
    return this.skip(end) ? items : this.fail(`a comma or ${end}`);
  }

  member() {
    const name = this.skip('"') ? this.restOfString() : this.fail("a name in double quotes");
    return this.skip(":") ? [name, this.value()] : this.fail("a colon");
  }

  restOfString() {
    const start = this.at - 1;
    do this.take(PLAIN);
    while (this.take(ESCAPE));
    if (this.text[this.at] !== '"')
      this.fail(this.text[this.at] === "\\" ? "a valid escape" : "a closing quote");
    return JSON.parse(this.text.slice(start, ++this.at));
  }
}

export function parse(text) {
  const parser = new Parser(text);
  const value = parser.value();
  parser.take(SPACE);
  return parser.at === text.length ? value : parser.fail("the end of the text");
}

/** Takes plain objects and numbers too. `margin` starts each line; with none, there is one line. */
function write(value, margin) {
  if (value instanceof Numeral) return value.text;
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  const inner = margin && margin + "  ";
  const member = ([name, item]) => `${JSON.stringify(name)}: ${write(item, inner)}`;
  const [open, close] = Array.isArray(value) ? "[]" : "{}";
  const items = Array.isArray(value)
    ? value.map((item) => write(item, inner))
    : [...(value instanceof Map ? value : Object.entries(value))].map(member);
  return items.length ? open + inner + items.join("," + (inner || " ")) + margin + close : open + close;
}

export const compact = (value) => write(value, "");
export const pretty = (value) => write(value, "\n");

export const numberOf = (numeral) => Number(numeral.text);

export const without = (map, ...names) => new Map([...map].filter(([name]) => !names.includes(name)));

/** Equality, whatever the order of an object's members. */
export function same(one, other) {
  if (one instanceof Map && other instanceof Map) {
    return one.size === other.size && [...one].every(([name, item]) => same(item, other.get(name)));
  }
  if (Array.isArray(one) && Array.isArray(other)) {
    return one.length === other.length && one.every((item, at) => same(item, other[at]));
  }
  return one instanceof Numeral && other instanceof Numeral ? one.text === other.text : one === other;
}
