// `provides` and `registerType`: choosing among a function's formats by `?format=` or the Accept header.

const mediaTypes = {
  __proto__: null,
  all: ["*/*"],
  atom: ["application/atom+xml"],
  css: ["text/css"],
  csv: ["text/csv"],
  html: ["text/html; charset=utf-8"],
  ics: ["text/calendar"],
  js: ["text/javascript", "application/javascript", "application/x-javascript"],
  json: ["application/json", "text/x-json"],
  multipart_form: ["multipart/form-data"],
  rss: ["application/rss+xml"],
  text: ["text/plain; charset=utf-8"],
  url_encoded_form: ["application/x-www-form-urlencoded"],
  xhtml: ["application/xhtml+xml"],
  xml: ["application/xml", "text/xml", "application/x-xml"],
  yaml: ["application/x-yaml", "text/yaml"],
};

function registerType(format, ...types) {
  mediaTypes[format] = own(types).map(String);
}

function parseMediaRange(text) {
  const [name, ...parameters] = split(text, ";").map((part) => lowerCase(trim(part)));
  const [type, subtype = "*"] = split(name, "/");
  const q = parseFloat(slice(own(parameters).find((each) => slice(each, 0, 2) === "q=") ?? "", 2));
  return { type, subtype, quality: q >= 0 && q <= 1 ? q : 1 };
}

// How much the client wants a type: the quality of the most exact range that covers it, and how exact that is.
function preference(mediaType, ranges) {
  const offer = parseMediaRange(mediaType);
  let best = { quality: 0, exactness: -1 };
  for (const range of ranges) {
    const parts = own(["type", "subtype"]);
    if (!parts.every((part) => range[part] === offer[part] || range[part] === "*" || offer[part] === "*")) continue;
    const exactness = parts.filter((part) => range[part] === offer[part] && offer[part] !== "*").length;
    if (exactness > best.exactness) best = { quality: range.quality, exactness };
  }
  return best;
}

// Of the provided formats, the one to run and its media type. The first wins a tie.
function negotiate(provided, request) {
  const offers = provided.flatMap(({ format, render }) =>
    own(mediaTypes[format] ?? []).map((type) => ({ format, render, type })),
  );
  const { format } = request.query;
  const accept = request.headers.Accept || "*/*";
  let chosen;
  if (format) {
    chosen = offers.find((offer) => offer.format === format);
  } else {
    const ranges = split(accept, ",").map(parseMediaRange);
    [chosen] = offers
      .map((offer) => ({ ...offer, ...preference(offer.type, ranges) }))
      .filter((offer) => offer.quality > 0)
      .sort((a, b) => b.quality - a.quality || b.exactness - a.exactness);
  }
  if (chosen) return chosen;
  const choices = offers.map((offer) => offer.type).join(", ");
  throw new Failure("not_acceptable", `Content-Type ${format || accept} not supported, try one of: ${choices}`);
}
