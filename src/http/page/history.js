// The sequence of events, newest first, with its filters and its download.

const HISTORY_SHOWN = 20;

function historyEntry(entry) {
  if (entry.command) return `${commandText(entry.command)} from master ${entry.master}`;
  const verb = { force: "forced to ", release: "released at " }[entry.action] ?? "";
  return verb + valueText(entry);
}

// Hidden, and idle, until `keep` says that the outstation has a history.
function historySection(name, path, signal) {
  const timeField = () => h("input", { type: "datetime-local", step: 1, oninput: () => refresh() });
  const [since, until] = [timeField(), timeField()];
  const entries = table([
    { label: "Time (UTC)", className: "number wide", render: ({ time }) => time.replace("T", " ").replace("Z", "") },
    { label: "Point", render: (entry) => entry.name ?? pointKey(entry) },
    { label: "What", render: historyEntry },
    { label: "Flags or result", render: ({ status, flags }) => (status ? statusTag(status) : flagTags(flags)) },
  ], (_, position) => position, "Nothing that matches has been recorded.");

  // The fields hold whole seconds, and the last of them counts in full.
  function span() {
    const limits = [["since", since.valueAsNumber], ["until", until.valueAsNumber + 999]];
    return Object.fromEntries(limits.filter(([, ms]) => ms >= 0).map(([key, ms]) => [key, new Date(ms).toISOString()]));
  }

  // A plain link could not send the token.
  async function save() {
    const query = new URLSearchParams({ search: page.searched(), ...span(), format: "csv" });
    await saveAs(`${name}-history.csv`, await api(`${path}/history?${query}`));
  }

  const page = pager("Search history", HISTORY_SHOWN, () => refresh());
  const download = h("button", { onclick: () => save().catch(showFailure) }, "Download CSV");
  const tools = [page.elements, h("label", {}, "Since (UTC) ", since), h("label", {}, "Until (UTC) ", until), download];
  const element = Object.assign(section("History", tools, entries.elements), { hidden: true });
  const refresh = keepFresh(signal, async (isLatest) => {
    const items = await page.load(`${path}/history`, signal, { ...span(), order: "newest" });
    if (isLatest()) entries.show(items);
  }, () => element.hidden);

  function keep(isKept) {
    const wasHidden = element.hidden;
    element.hidden = !isKept;
    if (isKept && wasHidden) refresh();
  }

  return { element, keep };
}
