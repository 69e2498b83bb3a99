// Addresses within the dashboard, such as #/document?db=orders&id=1042, and one stay at one of them.

export function href(page, params = {}) {
  const query = new URLSearchParams(Object.entries(params).filter(([, value]) => value));
  return `#/${page}${String(query) && "?"}${query}`;
}

function currentPlace() {
  const [, page, query] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash);
  return { page, params: Object.fromEntries(new URLSearchParams(query)) };
}

const unsaved = new Set();
let current = null;
let onArrival = null;
/** Each entry of the history is numbered, so that a step which the user thinks better of can be undone. */
let position = history.state?.position ?? 0;

/** While `check` returns true, the user is asked before the page is left. The result ends the watch. */
export function watchForChanges(check) {
  unsaved.add(check);
  return () => unsaved.delete(check);
}

const hasChanges = () => [...unsaved].some((check) => check());

/** Asks if there is anything to lose. After a yes, nothing asks again. */
export function mayLeave() {
  if (hasChanges() && !confirm("Leave without saving your changes?")) return false;
  unsaved.clear();
  return true;
}

/** Once it has ended it moves nobody, so a slow action cannot take the user from their next page. */
class Visit {
  #ending = new AbortController();
  signal = this.#ending.signal;

  constructor() {
    Object.assign(this, currentPlace());
  }

  end() {
    this.#ending.abort();
  }

  /** After an action that has dealt with the page's changes. Going to the current page loads it anew. */
  go(page, params) {
    if (this.signal.aborted) return;
    unsaved.clear();
    if (href(page, params) === location.hash) arrive();
    else location.hash = href(page, params);
  }

  /** Puts parameters in the address, for Back, a reload or a link. `notes` are kept only in the history. */
  remember(params, notes = {}) {
    if (this.signal.aborted || history.state?.position !== position) return;
    this.params = { ...this.params, ...params };
    history.replaceState({ ...history.state, ...notes }, "", href(this.page, this.params));
  }
}

/** Shows the page of the address, anew if it is shown already. */
export function arrive() {
  current?.end();
  unsaved.clear();
  history.replaceState({ ...history.state, position }, "");
  onArrival((current = new Visit()));
}

export function followAddress(show) {
  onArrival = show;
  addEventListener("hashchange", () => {
    const reached = history.state?.position ?? position + 1;
    if (reached === position) return;
    history.replaceState({ ...history.state, position: reached }, "");
    if (!mayLeave()) return history.go(position - reached);
    position = reached;
    arrive();
  });
  addEventListener("beforeunload", (event) => hasChanges() && event.preventDefault());
  arrive();
}
