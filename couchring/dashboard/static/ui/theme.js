// Light or dark: as the system says, until the user chooses.

const KEY = "couchring-theme";
const root = document.documentElement;

export function restoreTheme() {
  const chosen = localStorage.getItem(KEY);
  if (chosen) root.dataset.theme = chosen;
}

export function toggleTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  root.dataset.theme = (root.dataset.theme ?? system) === "dark" ? "light" : "dark";
  if (root.dataset.theme === system) localStorage.removeItem(KEY);
  else localStorage.setItem(KEY, root.dataset.theme);
}
