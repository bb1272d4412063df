"use strict";
// What every view uses: elements, tables and requests. Text only ever enters the page as text nodes.

const REFRESH_MS = 1000;
const byId = (id) => document.getElementById(id);
const words = (name) => name.replaceAll("_", " ");

function h(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flat().filter((child) => child !== null && child !== undefined));
  return element;
}

const tag = (text, tone = "") => h("span", { className: `tag ${tone}` }, text);

// Leaves alone what is unchanged, so that a selection or the focus survives a refresh.
function update(element, children) {
  const fresh = h("div", {}, children);
  if (fresh.innerHTML !== element.innerHTML) element.replaceChildren(...fresh.childNodes);
}

// The host's clock, as far as its Date header shows that ours differs.
let skewMs = 0;

function age(time) {
  const seconds = Math.round((Date.now() + skewMs - Date.parse(time)) / 1000);
  if (seconds < -5) return "ahead";
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

let tokenPrompt = null;

function askForToken() {
  tokenPrompt ??= new Promise((resolve) => {
    const dialog = byId("token-dialog");
    byId("token-error").textContent = sessionStorage.token ? "That token was refused." : "";
    dialog.addEventListener("close", () => {
      sessionStorage.token = byId("token").value.replace(/[^!-~]/g, "");
      byId("token").value = "";
      tokenPrompt = null;
      resolve();
    }, { once: true });
    dialog.showModal();
  });
  return tokenPrompt;
}

// Paths are relative, so that the page works behind a proxy's prefix.
async function api(path, { body, signal, method = "POST" } = {}) {
  for (;;) {
    const headers = sessionStorage.token ? { Authorization: `Bearer ${sessionStorage.token}` } : {};
    const write = body && { method, body: JSON.stringify(body), headers: { ...headers, "Content-Type": "application/json" } };
    const response = await fetch(`api/v1/${path}`, { headers, signal, ...write });
    const skew = Date.parse(response.headers.get("Date")) - Date.now();
    skewMs = Math.abs(skew) > 2000 ? skew : 0;
    if (response.ok) return response;
    if (response.status !== 401) throw new Error((await response.json()).error);
    await askForToken();
  }
}

async function saveAs(fileName, response) {
  const href = URL.createObjectURL(await response.blob());
  h("a", { href, download: fileName }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

function showFailure(error) {
  byId("connection").textContent = error instanceof TypeError ? "The host is not answering. What is shown is old." : error.message;
}

// Calls `load` now and then every second, until the view is left. The function returned refreshes at once.
// While `isIdle`, nothing is loaded, and so nothing is known of the connection.
function keepFresh(signal, load, isIdle = () => false) {
  let timer;
  let latest = 0;
  async function refresh() {
    clearTimeout(timer);
    if (isIdle()) return;
    const mine = ++latest;
    try {
      if (mine === 1 || !document.hidden) await load(() => mine === latest);
      byId("connection").textContent = "";
    } catch (error) {
      if (!signal.aborted) showFailure(error);
    }
    if (!signal.aborted && mine === latest) timer = setTimeout(refresh, REFRESH_MS);
  }
  refresh();
  return refresh;
}

// A table whose rows and cells are kept between refreshes, so that focus and selection survive them.
// Each column is { label, className, render }; a cell is rebuilt only when what it shows has changed.
function table(columns, keyOf, emptyText, className = "") {
  const body = h("tbody");
  const head = h("thead", {}, h("tr", {}, columns.map(({ label }) => h("th", { scope: "col" }, label))));
  const grid = h("table", { className, hidden: true }, head, body);
  const empty = h("p", { className: "empty", hidden: true }, emptyText);
  let rows = new Map();

  function newCell({ label, className = "" }) {
    const cell = h("td", { className });
    cell.dataset.label = label;
    return cell;
  }

  function fill(cell, content) {
    const fresh = h("td", {}, content);
    if (fresh.innerHTML === cell.innerHTML) return;
    const focused = cell.contains(document.activeElement);
    cell.replaceChildren(...fresh.childNodes);
    if (focused) cell.querySelector("button, a")?.focus();
  }

  function show(items) {
    const kept = new Map(items.map((item, n) => [keyOf(item, n), rows.get(keyOf(item, n)) ?? h("tr", {}, columns.map(newCell))]));
    rows.forEach((row, key) => kept.has(key) || row.remove());
    rows = kept;
    [...rows.values()].forEach((row, n) => {
      columns.forEach((column, c) => fill(row.cells[c], column.render(items[n])));
      if (body.rows[n] !== row) body.insertBefore(row, body.rows[n] ?? null);
    });
    grid.hidden = !items.length;
    empty.hidden = items.length > 0;
  }

  return { elements: [grid, empty], show };
}

// A search box and paging for a listing that the host filters, so that the page never holds a whole fleet.
function pager(label, size, changed) {
  let offset = 0;
  const move = (by) => () => {
    offset = Math.max(0, offset + by);
    changed();
  };
  const search = h("input", { type: "search", placeholder: label, ariaLabel: label, oninput: move(-Infinity) });
  const count = h("span", { className: "quiet number" });
  const previous = h("button", { onclick: move(-size), hidden: true }, "Previous");
  const next = h("button", { onclick: move(size), hidden: true }, "Next");

  async function load(path, signal, extra = {}) {
    const query = new URLSearchParams({ search: search.value.trim(), offset, limit: size, ...extra });
    const response = await api(`${path}?${query}`, { signal });
    const total = Number(response.headers.get("X-Total-Count"));
    const items = await response.json();
    if (offset > 0 && offset >= total) move(-Infinity)();
    count.textContent = total > size ? `${offset + 1}–${offset + items.length} of ${total.toLocaleString("en")}` : "";
    previous.hidden = next.hidden = total <= size;
    previous.disabled = offset === 0;
    next.disabled = offset + size >= total;
    return items;
  }

  return { elements: [count, previous, next, search], load, searched: () => search.value.trim() };
}

const section = (title, tools, ...content) => h("section", {}, h("div", { className: "bar" }, h("h2", {}, title), tools.flat()), content.flat());

const counts = (byReason) => Object.entries(byReason).map(([reason, count]) => tag(`${words(reason)} ${count}`, "warn"));
