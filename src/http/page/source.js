// One source: how it is, its raw values and its frames, "poll now", and taking it off scan.

const RAW_STATES = { down: "source down", off_scan: "off scan", missing: "not reported" };

const sourceLink = (name) => h("a", { href: `#/sources/${encodeURIComponent(name)}` }, name);

function sourceState({ state, pulses_owed }) {
  const [text, tone] = { up: ["answering", "good"], down: ["down", "bad"], off_scan: ["off scan", "warn"] }[state];
  return [tag(text, tone), pulses_owed ? tag("owes the end of a pulse", "bad") : null];
}

// An outstation's problem, with a link if it is about one of its sources.
function problemTag(problem, sources) {
  const about = sources.find(({ name, problems }) => problems.some((own) => problem === `source ${name} ${own}`));
  if (!about) return tag(problem, "bad");
  return h("span", { className: "tag bad" }, "source ", sourceLink(about.name), problem.slice(`source ${about.name}`.length));
}

function rawCell({ raw, state, point }) {
  if (state === "current") return [rawText(raw), " ", h("span", { className: "quiet" }, raw.hex)];
  // Many devices report no status for an output, and that is no fault.
  const isFault = state !== "off_scan" && !(state === "missing" && point?.type.endsWith("output"));
  return [raw && h("s", { className: "quiet" }, rawText(raw)), " ", tag(RAW_STATES[state], isFault ? "bad" : "warn")];
}

// A raw number keeps more digits than a point's: as many as a single float has.
const rawText = ({ value }) => (typeof value === "number" && !Number.isInteger(value) ? `${Number(value.toPrecision(8))}` : valueText({ value }));

function rawSection(path, signal) {
  const values = table([
    { label: "In the device", render: ({ address, format }) => [address, " ", h("span", { className: "quiet" }, format)] },
    { label: "Raw value", className: "number", render: rawCell },
    { label: "Device's flags", render: ({ raw, state }) => (raw?.flags && state === "current" ? flagTags(raw.flags) : null) },
    { label: "Outstation", render: ({ outstation }) => h("a", { href: `#/outstations/${encodeURIComponent(outstation)}` }, outstation) },
    {
      label: "Point",
      className: "wide",
      render: ({ point, backup, contact }) => point && [
        point.name, " ", h("span", { className: "quiet" }, pointKey(point)), " ",
        backup ? tag("backup") : null,
        contact && tag(`${contact} contact`),
      ],
    },
    { label: "Shows", className: "wide", render: ({ point }) => point && [h("span", { className: "number" }, valueText(point)), " ", ...flagTags(point.flags)] },
  ], (_, position) => position, "No point matches.");
  const page = pager("Address, point or outstation", 50, () => refresh());
  const refresh = keepFresh(signal, async (isLatest) => {
    const items = await page.load(`${path}/points`, signal);
    if (isLatest()) values.show(items);
  });
  return section("Points", page.elements, values.elements);
}

function sourceView(name, signal) {
  const path = `sources/${encodeURIComponent(name)}`;
  const summary = h("span", { className: "quiet" });
  const state = h("span");
  const outcome = h("span", { className: "quiet", role: "status" });
  const count = (label, key) => ({ label, className: "number", render: (source) => source[key] });
  const totals = table([
    { label: "Last answer", className: "number", render: ({ last_success }) => (last_success ? `${age(last_success)} ago` : "never") },
    count("Polls", "polls"),
    count("Retries", "retries"),
    count("Failures", "failures"),
    count("Bad replies", "bad_replies"),
    count("Events", "events"),
    count("Overflows", "overflows"),
  ], () => name, "");
  const remarks = h("div", { className: "remarks" });
  const traceSlot = h("div");
  let isOffScan = false;

  async function act(route, body, done) {
    try {
      await api(`${path}/${route}`, { body });
      outcome.textContent = done;
    } catch (error) {
      outcome.textContent = error.message;
    }
    refresh();
  }

  function switchScan() {
    if (isOffScan) act("state", { off_scan: false }, "");
    else warning.showModal();
  }

  const poll = h("button", { onclick: () => act("poll", {}, "A poll has been asked for."), hidden: true }, "Poll now");
  const scan = h("button", { onclick: switchScan, hidden: true });
  const warning = h("dialog", { ariaLabel: "Take off scan" }, h("form", { method: "dialog" },
    h("h2", {}, `Take ${name} off scan?`),
    h("p", { className: "quiet" }, "Masters see its points as comm-lost and its controls are refused, until you put it back or the host restarts."),
    h("div", { className: "actions" },
      h("button", { className: "primary", onclick: () => act("state", { off_scan: true }, "") }, "Take off scan"),
      h("button", { autofocus: true }, "Cancel"))));

  const refresh = keepFresh(signal, async (isLatest) => {
    const source = await (await api(path, { signal })).json();
    if (!isLatest()) return;
    const { protocol, line, unit, problems, last_error: error, notes } = source;
    const hasWire = unit !== null;
    isOffScan = source.state === "off_scan";
    summary.textContent = hasWire ? `${protocol}, ${line}, ${protocol === "modbus" ? "unit" : "address"} ${unit}` : protocol;
    update(state, sourceState(source));
    update(remarks, [
      ...problems.map((problem) => h("p", { className: "bad" }, `It ${problem}.`)),
      error && h("p", {}, `Last error, at ${error.time.slice(0, 19).replace("T", " ")} UTC: ${error.text}`),
      ...notes.map((note) => h("p", {}, tag("note", "warn"), note)),
    ]);
    totals.show([source]);
    poll.hidden = !hasWire;
    poll.disabled = isOffScan;
    scan.hidden = false;
    scan.textContent = isOffScan ? "Put back on scan" : "Take off scan";
    if (hasWire && !traceSlot.firstChild) traceSlot.append(traceSection(name, path, signal, { subject: "source", hasPcap: protocol === "dnp3" }));
  });

  return [
    h("a", { href: "#/" }, "← Fleet"),
    h("div", { className: "title" }, h("h1", { tabIndex: -1 }, name), summary, state),
    section("State", [outcome, poll, scan], remarks, totals.elements),
    rawSection(path, signal),
    traceSlot,
    warning,
  ];
}
