// Line icons on a grid of 24.

import { svg } from "../lib/dom.js";

const PATHS = {
  cluster:
    "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18M12 8a4 4 0 1 0 0 8 4 4 0 0 0 0-8M12 3v5M4.2 16.5 8.5 14M19.8 16.5 15.5 14",
  databases: "M4 6c0-4 16-4 16 0s-16 4-16 0v12c0 4 16 4 16 0V6M4 12c0 4 16 4 16 0",
  replications: "M4 8h15l-4-4M20 16H5l4 4",
  tasks: "M3 12h4l3-7 4 14 3-7h4",
  queries: "M11 4a7 7 0 1 0 0 14 7 7 0 0 0 0-14M16 16l5 5",
  users: "M12 4a4 4 0 1 0 0 8 4 4 0 0 0 0-8M4 21c0-8 16-8 16 0",
  configuration: "M4 7h9M17 7h3M15 4v6M4 17h3M11 17h9M9 14v6",
  theme: "M20 14.5A8.5 8.5 0 1 1 9.5 4 7 7 0 0 0 20 14.5",
  leave: "M10 4H5v16h5M10 12h10M16 8l4 4-4 4",
};

export const icon = (name) =>
  svg("svg", { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: PATHS[name] }));
