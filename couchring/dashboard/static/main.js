// Chooses the page for the address, and ends the one before.

import { request, session } from "./lib/api.js";
import { h } from "./lib/dom.js";
import { currentPlace, mayLeave, watchForChanges } from "./lib/places.js";
import { clusterPage } from "./pages/cluster/page.js";
import { conflictPage } from "./pages/database/conflict.js";
import { conflictsPage } from "./pages/database/conflicts.js";
import { documentPage } from "./pages/database/document.js";
import { documentsPage } from "./pages/database/documents.js";
import { findPage } from "./pages/database/find.js";
import { settingsPage } from "./pages/database/settings.js";
import { viewsPage } from "./pages/database/views.js";
import { databasesPage } from "./pages/databases.js";
import { logInAgain, loginPage } from "./pages/login.js";
import { replicationsPage } from "./pages/replications.js";
import { tasksPage } from "./pages/tasks.js";
import { shell } from "./ui/shell.js";
import { restoreTheme } from "./ui/theme.js";
import { empty, problem } from "./ui/widgets.js";

// Each takes the address's parameters and a signal that it has been left, and resolves to its content.
const PAGES = new Map([
  ["cluster", clusterPage],
  ["databases", databasesPage],
  ["documents", documentsPage],
  ["document", documentPage],
  ["find", findPage],
  ["views", viewsPage],
  ["conflicts", conflictsPage],
  ["conflict", conflictPage],
  ["settings", settingsPage],
  ["replications", replicationsPage],
  ["tasks", tasksPage],
]);

const app = document.getElementById("app");
let visit = new AbortController();
let shownAddress = location.href;

async function contentOf(name, params, signal) {
  try {
    return PAGES.has(name) ? await PAGES.get(name)(params, signal) : empty("There is no such page.");
  } catch (error) {
    return [h("h1", {}, "This page cannot be shown"), problem(error)];
  }
}

async function show() {
  visit.abort();
  const { signal } = (visit = new AbortController());
  watchForChanges(null);
  shownAddress = location.href;
  const { page, params } = currentPlace();
  const name = page || (session.isAdmin ? "cluster" : "databases");
  app.setAttribute("aria-busy", "true");
  const content = session.name === null ? loginPage(show) : await contentOf(name, params, signal);
  if (signal.aborted) return;
  app.replaceChildren(session.name === null ? content : shell(name, content, logOut));
  app.removeAttribute("aria-busy");
  document.title = `${app.querySelector("h1")?.textContent ?? "Dashboard"} · couchring`;
  (app.querySelector("[autofocus]") ?? app.querySelector("main")).focus({ preventScroll: true });
  scrollTo(0, 0);
}

async function logOut() {
  if (!mayLeave()) return;
  await request("DELETE", "_session");
  // A new page keeps nothing that the user had open.
  watchForChanges(null);
  location.reload();
}

addEventListener("hashchange", () => {
  if (mayLeave()) show();
  else history.replaceState(null, "", shownAddress);
});

restoreTheme();
session.onExpired = logInAgain;
// Under `require_valid_user` this is refused to a stranger, who then gets the login form like any other.
await session.refresh().catch(() => {});
show();
