// Keeping a page up to date while it is open and in sight.

import { h, refill } from "../lib/dom.js";
import { SILENT } from "../lib/errors.js";
import { problem } from "./widgets.js";

const PAUSE_MS = 1500;
/** A server that hangs must not look well. A sound one may wait 1.4 seconds for a node that has hung. */
const LATE_MS = 3000;
const GIVE_UP_MS = 20_000;

/**
 * `load(signal)` fetches and `draw` shows. The first failure is thrown; later ones go in `banner`, which marks
 * what follows it as out of date. `refresh` is for after an action.
 */
export async function live(visit, load, draw) {
  const banner = h("div", { class: "stale" });
  const warn = (message) => refill(banner, problem({ message: `${message} What you see is out of date.` }));
  let timer;
  let attempt = null;

  async function refresh() {
    clearTimeout(timer);
    attempt?.abort();
    if (visit.signal.aborted || document.hidden) return;
    const mine = (attempt = new AbortController());
    const late = setTimeout(() => warn(SILENT), LATE_MS);
    const hopeless = setTimeout(() => mine.abort(), GIVE_UP_MS);
    const outcome = await load(mine.signal).then(
      (data) => ({ data }),
      (error) => ({ error }),
    );
    [late, hopeless].forEach(clearTimeout);
    if (mine !== attempt) return;
    timer = setTimeout(refresh, PAUSE_MS);
    if (outcome.error) return warn(outcome.error.message);
    draw(outcome.data);
    refill(banner);
  }

  draw(await load(visit.signal));
  timer = setTimeout(refresh, PAUSE_MS);
  document.addEventListener("visibilitychange", refresh, { signal: visit.signal });
  visit.signal.addEventListener("abort", () => attempt?.abort());
  return { banner, refresh };
}
