// Keeping a page up to date while it is open and in sight.

import { h, refill } from "../lib/dom.js";
import { problem } from "./widgets.js";

const PAUSE_MS = 1500;

/**
 * `load` fetches and `draw` shows. The first failure is thrown; later ones go in `banner`, which marks
 * what follows it as out of date. `refresh` is for after an action.
 */
export async function live(signal, load, draw) {
  const banner = h("div", { class: "stale" });
  let timer;
  let turn = 0;

  async function refresh() {
    clearTimeout(timer);
    const mine = ++turn;
    if (signal.aborted) return;
    try {
      if (!document.hidden) {
        const data = await load();
        if (mine !== turn) return;
        draw(data);
        refill(banner);
      }
    } catch (error) {
      if (mine !== turn) return;
      refill(banner, problem({ message: `${error.message} What you see is out of date.` }));
    }
    timer = setTimeout(refresh, PAUSE_MS);
  }

  draw(await load());
  timer = setTimeout(refresh, PAUSE_MS);
  return { banner, refresh };
}
