// Logging in: on arrival, and over the open page when a session runs out.

import { post, session } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { dialog, form, input, submit } from "../ui/forms.js";
import { brand } from "../ui/shell.js";

const secrets = (autofocus) => [
  input("Password", "password", { type: "password", autocomplete: "current-password", autofocus }),
  h(
    "details",
    {},
    h("summary", {}, "Use a second factor"),
    input("One-time code", "token", { inputmode: "numeric", autocomplete: "one-time-code" }),
  ),
];

async function logIn(values) {
  await post("_session", values);
  await session.refresh();
  if (session.name === null)
    throw new Error("The password is right, but the session cookie was not accepted.");
}

export function loginPage(onDone) {
  const login = form(
    (values) => logIn(values).then(onDone),
    h("h1", {}, "Log in"),
    input("Name", "name", { required: true, autofocus: true, autocomplete: "username" }),
    secrets(false),
    submit("Log in"),
  );
  return [brand(), h("div", { class: "card" }, login)];
}

let asking = null;

/** Requests that fail together share one dialog. What is being edited stays behind it. */
export function logInAgain() {
  asking ??= dialog({
    title: "Your session has ended",
    content: [h("p", {}, `Log in as ${session.name} to go on.`), secrets(true)],
    verb: "Log in",
    trivial: true,
    action: (values) => logIn({ name: session.name, ...values }),
  }).then((done) => {
    asking = null;
    if (!done) location.reload();
    return done;
  });
  return asking;
}
