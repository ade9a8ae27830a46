// Fetches the drawing once a second, for as long as the page is in view.

/** @typedef {{svg: string, peers: string[], groups: string[], route: string[]}} View */

const INTERVAL_MS = 1000;
const picture = /** @type {HTMLElement} */ (document.querySelector("#picture"));
const note = /** @type {HTMLElement} */ (document.querySelector("#note"));
const peer = /** @type {HTMLSelectElement} */ (document.querySelector("#peer"));
const group = /** @type {HTMLSelectElement} */ (document.querySelector("#group"));

/**
 * Rebuilding a menu would close it, so that is done only when its items change.
 * @param {HTMLSelectElement} menu
 * @param {string[]} items
 */
function fill(menu, items) {
  const chosen = new URLSearchParams(location.search).get(menu.id) ?? "";
  const values = [...new Set(["", ...items, chosen])];
  if (values.join() !== [...menu.options].map((option) => option.value).join() || !menu.length) {
    menu.replaceChildren(...values.map((value) => new Option(value || "none", value)));
  }
  menu.value = chosen;
}

/** @param {View} view */
function show(view) {
  const drawing = new DOMParser().parseFromString(view.svg, "image/svg+xml");
  picture.replaceChildren(drawing.documentElement);
  fill(peer, view.peers);
  fill(group, view.groups);
  note.textContent = view.route.join(" → ") || (peer.value && `No route to ${peer.value}`);
}

async function refresh() {
  const query = location.search;
  try {
    const response = await fetch(`view${query}`);
    if (!response.ok) throw new Error(await response.text());
    const view = /** @type {View} */ (await response.json());
    if (query === location.search) show(view);
    picture.className = "";
  } catch (error) {
    const told = error instanceof Error && !(error instanceof TypeError);
    note.textContent = told ? error.message : "`hopvine map` has stopped.";
    picture.className = "stale";
  }
}

for (const menu of [peer, group]) {
  menu.addEventListener("change", () => {
    history.replaceState(null, "", menu.value ? `?${menu.id}=${menu.value}` : location.pathname);
    void refresh();
  });
}

async function poll() {
  if (!document.hidden) await refresh();
  setTimeout(poll, INTERVAL_MS);
}

void poll();
