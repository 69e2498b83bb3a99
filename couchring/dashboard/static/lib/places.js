// Addresses within the dashboard, such as #/document?db=orders&id=1042.

let hasChanges = null;

export function href(page, params = {}) {
  const query = new URLSearchParams(Object.entries(params).filter(([, value]) => value));
  return `#/${page}${String(query) && "?"}${query}`;
}

export function currentPlace() {
  const [, page, query] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash);
  return { page, params: Object.fromEntries(new URLSearchParams(query)) };
}

/** After an action, which has dealt with any changes. Going to the current page loads it anew. */
export function go(page, params) {
  hasChanges = null;
  const address = href(page, params);
  if (address === location.hash) dispatchEvent(new Event("hashchange"));
  else location.hash = address;
}

/** While `check` returns true, the user is asked before the page is left. */
export function watchForChanges(check) {
  hasChanges = check;
}

export const mayLeave = () => !hasChanges?.() || confirm("Leave without saving your changes?");

addEventListener("beforeunload", (event) => {
  if (hasChanges?.()) event.preventDefault();
});
