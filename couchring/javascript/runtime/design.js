// The design document, and the one function of it that this context serves.

const design = parseJson(designJson);
const functionPath = parseJson(pathJson);
designJson = undefined;

function member(path) {
  let value = design;
  for (const name of path) {
    if (value === null || typeof value !== "object" || !hasOwn(value, name)) return undefined;
    value = value[name];
  }
  return value;
}

const functionSource = member(functionPath);

if (typeof functionSource === "string" && MAY_EXTEND.test(functionSource)) {
  guardData();
  ownAll(design);
}
