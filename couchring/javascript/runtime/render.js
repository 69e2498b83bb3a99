// Functions that answer one HTTP request: shows, lists, update handlers and rewrites.

const FLUSH_CHARACTERS = 1 << 16;

// What the running function has produced through `start`, `send` and `provides`, and a list's unread rows.
let page;

function newPage() {
  page = own({ head: own({}), text: own([]), characters: 0, provided: own([]), rows: [], next: 0, more: false });
}

// Header names reach us as `X-Like-This`, however the client spelled them, so any spelling must find them.
function anyCase(request) {
  const capital = (word) => upperCase(slice(word, 0, 1)) + slice(word, 1);
  const usual = (name) => (typeof name === "string" ? split(lowerCase(name), "-").map(capital).join("-") : name);
  request.headers = new Proxy(request.headers, {
    __proto__: null,
    get: (headers, name) => headers[name in headers ? name : usual(name)],
    has: (headers, name) => name in headers || usual(name) in headers,
  });
  return request;
}

// A copy with none of what the function may have added to all objects.
const fieldsOf = (object) => own({ ...object });

function start(head) {
  page.head = fieldsOf(head);
}

function send(chunk) {
  const text = String(chunk);
  page.text.push(text);
  page.characters += text.length;
}

function provides(format, render) {
  page.provided.push({ format, render });
}

function takeText() {
  const text = page.text.join("");
  page.text = own([]);
  page.characters = 0;
  return text;
}

function renderProvided(request) {
  const { render, type } = negotiate(page.provided, request);
  page.type = type;
  return apply(render, design, []);
}

function withProvidedType(response) {
  const headers = response.headers ?? {};
  const hasType = own(keys(headers)).some((name) => lowerCase(name) === "content-type");
  if (!page.type || hasType || includes(page.type, "*")) return response;
  return own({ ...response, headers: own({ ...headers, "Content-Type": page.type }) });
}

function asResponse(value, kind) {
  if (typeof value === "string") return own({ body: value });
  if (typeof value === "object" && value !== null && !isArray(value)) {
    const response = fieldsOf(value);
    if (isArray(response.body)) response.body = join(response.body, "");
    return response;
  }
  throw new Failure("render_error", `undefined response from ${kind} function`);
}

function renderFailure(thrown, name = "render_error") {
  const requested = requestedFailure(thrown);
  if (requested) return requested;
  const reason = `function raised error: ${describe(thrown)}`;
  log(reason);
  return new Failure(name, reason);
}

// In a show, `start` takes headers. A list's `{code, headers}` is understood too.
function startedHead() {
  const { head } = page;
  return head.headers || head.code ? head : own({ headers: head });
}

function show([doc, request]) {
  const render = designFunction();
  try {
    const returned = asResponse(apply(render, design, [doc, anyCase(request)]) || {}, "show");
    let body = takeText() + (returned.body ?? "");
    let provided = own({});
    if (page.provided.length) {
      provided = asResponse(renderProvided(request) || {}, "show");
      body += takeText() + (provided.body ?? "");
    }
    const head = startedHead();
    const headers = own({ ...returned.headers, ...provided.headers, ...head.headers });
    const response = own({ code: head.code, ...returned, ...provided, headers });
    if (body) response.body = body;
    return stringify(withProvidedType(response));
  } catch (thrown) {
    if (doc !== null || request.id === null) throw renderFailure(thrown);
    throw requestedFailure(thrown) ?? new Failure("not_found", "document not found");
  }
}

function update([doc, request]) {
  const handle = designFunction();
  try {
    const result = apply(handle, design, [doc, anyCase(request)]);
    const response = asResponse(result?.[1], "update");
    const changed = typeof result[0] === "object" && !isArray(result[0]) ? result[0] : null;
    return stringify(own([changed, response]));
  } catch (thrown) {
    throw renderFailure(thrown);
  }
}

function rewrite([request]) {
  const route = designFunction();
  try {
    const result = apply(route, design, [anyCase(request)]);
    return stringify(typeof result === "string" && result ? own({ path: result }) : result || null);
  } catch (thrown) {
    throw renderFailure(thrown, "rewrite_error");
  }
}

function listOutput(wantsRows) {
  return stringify(own({ head: withProvidedType(page.head), text: takeText(), wants_rows: wantsRows }));
}

// Rows come a batch at a time. Output goes back with the request for the next batch, or sooner when there is
// much of it or time has passed: each exchange with the node starts the time limit afresh.
function getRow() {
  const exhausted = page.next === page.rows.length;
  if (exhausted && !page.more) return null;
  if (exhausted || page.characters > FLUSH_CHARACTERS || now() > page.deadline) {
    const rows = parse(askNode(reply(listOutput(exhausted))));
    if (exhausted) assign(page, { rows, next: 0, more: rows.length > 0 });
    page.deadline = now() + SLICE_MILLISECONDS;
  }
  return page.next < page.rows.length ? page.rows[page.next++] : null;
}

function list([head, request]) {
  const render = designFunction();
  page.more = true;
  try {
    let tail = apply(render, design, [head, anyCase(request)]);
    if (page.provided.length) tail = renderProvided(request);
    if (tail !== undefined && tail !== null) send(tail);
    return listOutput(false);
  } catch (thrown) {
    throw renderFailure(thrown);
  }
}
