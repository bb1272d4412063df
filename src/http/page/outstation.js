// One outstation: its masters, sources, points, controls, history and trace.

const CONTROLS_SHOWN = 10;
const IIN_TONES = { event_overflow: "bad", device_trouble: "bad", device_restart: "warn", local_control: "warn", need_time: "warn" };
const statusTag = (status) => tag(words(status), status === "success" ? "good" : "bad");

function commandText({ operation, count, on_ms, value }) {
  if (!operation) return `set to ${value}`;
  return operation.startsWith("pulse") ? `${words(operation)}, ${count} × ${on_ms} ms` : words(operation);
}

function outstationView(name, signal) {
  const path = `outstations/${encodeURIComponent(name)}`;
  const summary = h("span", { className: "quiet" });
  const state = h("span");
  const masters = table([
    { label: "Master", className: "short", render: ({ master, read_only }) => [master, " ", read_only ? tag("read only") : null] },
    { label: "Channel", render: ({ channel }) => channel },
    { label: "Connection", render: ({ state, requests }) => tag(state, state === "connected" ? "good" : requests ? "bad" : "") },
    { label: "Indications", className: "wide", render: ({ iin }) => (iin.length ? iin.map((bit) => tag(words(bit), IIN_TONES[bit])) : "none") },
    { label: "Unsolicited", className: "short", render: ({ unsolicited_classes: on }) => (on.length ? `class ${on.join(", ")}` : "off") },
    { label: "Events waiting", className: "number", render: (session) => session.events_queued },
    { label: "Last request", className: "short", render: ({ last_request: last }) => (last ? `${words(last.function)}, ${age(last.time)} ago` : "none") },
    {
      label: "Faults",
      className: "wide",
      render: ({ events_lost, confirm_timeouts, errors, drops }) => {
        const all = Object.entries({ events_lost, confirm_timeouts, refused_requests: errors, ...drops });
        return counts(Object.fromEntries(all.filter(([, count]) => count)));
      },
    },
  ], ({ master }) => master, "");
  const controls = table([
    { label: "Output", render: (control) => control.name ?? pointKey(control) },
    { label: "Command", render: ({ command }) => commandText(command) },
    { label: "Result", render: ({ status }) => statusTag(status) },
    { label: "Master", className: "number", render: ({ master }) => master },
    { label: "Function", render: (control) => words(control.function) },
    { label: "When", className: "number", render: ({ time }) => `${age(time)} ago` },
  ], (_, position) => position, "No master has operated an output.");
  const history = historySection(name, path, signal);
  const faults = faultsSection(path, signal);
  const sources = sourceTable();
  const sourceSection = Object.assign(section("Sources", [], sources.elements), { hidden: true });

  keepFresh(signal, async () => {
    const [outstation, log] = await Promise.all([path, `${path}/controls`].map(async (url) => (await api(url, { signal })).json()));
    summary.textContent = `address ${outstation.address}${outstation.profile ? `, profile ${outstation.profile}` : ""}`;
    update(state, health(outstation));
    masters.show(outstation.sessions);
    history.keep(outstation.history);
    controls.show(log.slice(-CONTROLS_SHOWN).reverse());
    sources.show(outstation.sources);
    sourceSection.hidden = !outstation.sources.length;
    await faults.refresh(outstation.allows_faults);
  });

  return [
    h("a", { href: "#/" }, "← Fleet"),
    h("div", { className: "title" }, h("h1", { tabIndex: -1 }, name), summary, state),
    section("Masters", [], masters.elements),
    faults.element,
    sourceSection,
    pointsSection(path, signal),
    section("Recent controls", [], controls.elements),
    history.element,
    traceSection(name, path, signal),
  ];
}
