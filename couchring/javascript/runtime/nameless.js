// `function (doc) {...}` as a statement is not JavaScript, but is how most design functions are written. CouchDB
// reads it as an expression that needs no semicolon after it. This file rewrites a source to say so. To tell such
// a statement from look-alikes in strings, comments and expressions, it asks the real parser.

const NAME_EXPECTED = "function name expected";
const SEMICOLON_EXPECTED = "expecting ';'";
const AS_EXPRESSION = "0,";

const NAMELESS = /(?<![\w$.])(?:async[ \t]+)?function(?:\s|\/\*[^]*?\*\/|\/\/.*\n)*\(/g;
const CLOSING_BRACE = /\}/g;

function syntaxErrorIn(source) {
  try {
    Function(source);
    return undefined;
  } catch (thrown) {
    return thrown.message;
  }
}

function spansOf(pattern, source) {
  const spans = own([]);
  for (let match; (match = exec(pattern, source)); ) spans.push({ start: match.index, end: pattern.lastIndex });
  return spans;
}

// How many of the spans the parser gets past before it meets that error. A quote that is left open stops it at
// the cut, with an error of another kind.
function spansBefore(error, spans, source) {
  let low = 0;
  let high = spans.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (syntaxErrorIn(`${slice(source, 0, spans[middle].end)}\n'\n`) === error) high = middle;
    else low = middle + 1;
  }
  return low;
}

// Stops at the first error of any other cause, which evaluating the result will report.
function allowNameless(source) {
  const starts = own([]);
  const insert = (text, at) => (source = slice(source, 0, at) + text + slice(source, at));
  for (;;) {
    const error = syntaxErrorIn(source);
    if (error === NAME_EXPECTED) {
      const spans = spansOf(NAMELESS, source);
      const span = spans[spansBefore(error, spans, source)];
      if (!span || starts.includes(span.start)) return source;
      insert(AS_EXPRESSION, span.start);
      starts.push(span.start + AS_EXPRESSION.length);
    } else if (error === SEMICOLON_EXPECTED && starts.length) {
      const spans = spansOf(CLOSING_BRACE, source);
      const end = spans[spansBefore(error, spans, source) - 1]?.end;
      const endsThere = (start) => start < end && !syntaxErrorIn(`(${slice(source, start, end)})`);
      if (source[end] === ";" || starts.findLast(endsThere) === undefined) return source;
      insert(";", end);
    } else {
      return source;
    }
  }
}
