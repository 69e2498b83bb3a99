// Chooses the page for the address.

import { request, session } from "./lib/api.js";
import { h } from "./lib/dom.js";
import { arrive, followAddress, mayLeave } from "./lib/places.js";
import { clusterPage } from "./pages/cluster/page.js";
import { configurationPage } from "./pages/configuration.js";
import { conflictPage } from "./pages/database/conflict.js";
import { conflictsPage } from "./pages/database/conflicts.js";
import { documentPage } from "./pages/database/document.js";
import { documentsPage } from "./pages/database/documents.js";
import { settingsPage } from "./pages/database/settings.js";
import { databasesPage } from "./pages/databases.js";
import { aggregatePage } from "./pages/indexes/aggregate.js";
import { findPage } from "./pages/indexes/find.js";
import { functionsPage } from "./pages/indexes/functions.js";
import { searchPage } from "./pages/indexes/search.js";
import { viewsPage } from "./pages/indexes/views.js";
import { logInAgain, loginPage } from "./pages/login.js";
import { queriesPage } from "./pages/queries.js";
import { replicationsPage } from "./pages/replications.js";
import { deletedPage, diskPage } from "./pages/storage.js";
import { tasksPage } from "./pages/tasks.js";
import { usersPage } from "./pages/users.js";
import { isForAdmins, shell } from "./ui/shell.js";
import { restoreTheme } from "./ui/theme.js";
import { empty, notice, setback, toast } from "./ui/widgets.js";

// Each takes the address's parameters and the visit, and resolves to its content.
const PAGES = new Map([
  ["cluster", clusterPage],
  ["databases", databasesPage],
  ["disk", diskPage],
  ["deleted", deletedPage],
  ["documents", documentsPage],
  ["document", documentPage],
  ["find", findPage],
  ["aggregate", aggregatePage],
  ["views", viewsPage],
  ["search", searchPage],
  ["functions", functionsPage],
  ["conflicts", conflictsPage],
  ["conflict", conflictPage],
  ["settings", settingsPage],
  ["users", usersPage],
  ["replications", replicationsPage],
  ["tasks", tasksPage],
  ["queries", queriesPage],
  ["configuration", configurationPage],
]);

/** The page that was left stays in sight for this long, so that a quick change does not flicker. */
const BLANK_AFTER_MS = 1000;
const LATE_MS = 4000;

const app = document.getElementById("app");

const nameOf = (visit) => visit.page || (session.isAdmin ? "cluster" : "databases");

async function contentOf(visit) {
  try {
    if (session.name === undefined) await session.refresh();
    if (session.name === null) return loginPage(arrive);
    const name = nameOf(visit);
    if (isForAdmins(name) && !session.isAdmin)
      return [h("h1", {}, "For admins"), notice("Only a server admin can open this page.")];
    return PAGES.has(name) ? await PAGES.get(name)(visit.params, visit) : empty("There is no such page.");
  } catch (error) {
    return [h("h1", {}, "This page cannot be shown"), setback(error, arrive)];
  }
}

async function show(visit) {
  function put(content) {
    if (visit.signal.aborted) return;
    const isKnown = typeof session.name === "string";
    app.replaceChildren(
      isKnown ? shell(nameOf(visit), content, logOut) : h("main", { class: "login" }, content),
    );
  }

  for (const each of document.querySelectorAll("dialog")) each.close("left");
  // What was typed into the page that is going would be lost.
  app.querySelector("main")?.setAttribute("inert", "");
  const timers = [
    setTimeout(() => put(empty("Waiting for the server…")), BLANK_AFTER_MS),
    setTimeout(() => put(setback({ message: "The server has not answered yet." }, arrive)), LATE_MS),
  ];
  const content = await contentOf(visit);
  timers.forEach(clearTimeout);
  if (visit.signal.aborted) return;
  put(content);
  document.title = `${app.querySelector("h1")?.textContent ?? "Dashboard"} · couchring`;
  (app.querySelector("[autofocus]") ?? app.querySelector("main")).focus({ preventScroll: true });
  scrollTo(0, 0);
}

async function logOut() {
  if (!mayLeave()) return;
  await request("DELETE", "_session");
  // A new page keeps nothing that the user had open.
  location.reload();
}

restoreTheme();
session.onExpired = logInAgain;
session.onShortWrite = (copies) => {
  const holders = copies === 1 ? "1 copy has" : `${copies} copies have`;
  toast(`Only ${holders} this change so far. The others get it when they can be reached.`, "warn", "copies");
};
followAddress(show);
