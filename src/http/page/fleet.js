// The fleet: outstations with their health, then channels and sources.

const sum = (sessions, key) => sessions.reduce((total, session) => total + session[key], 0);

function health({ problems, sessions, sources }) {
  if (problems.length) return problems.map((problem) => problemTag(problem, sources));
  return sum(sessions, "requests") ? tag("healthy", "good") : tag("no master has polled yet");
}

const sourceTable = () => table([
  { label: "Source", render: (source) => sourceLink(source.name) },
  { label: "State", render: sourceState },
  { label: "Last answer", className: "number", render: (source) => (source.last_success ? `${age(source.last_success)} ago` : "never") },
  { label: "Line", className: "wide", render: (source) => `${source.protocol}, ${source.line}` },
  { label: "Polls", className: "number", render: (source) => source.polls },
  { label: "Failures", className: "number", render: (source) => source.failures },
], (source) => source.name, "No source matches.");

function fleetView(signal) {
  const outstations = table([
    { label: "Outstation", render: ({ name }) => h("a", { href: `#/outstations/${encodeURIComponent(name)}` }, name) },
    { label: "Address", className: "number", render: ({ address }) => address },
    { label: "Channel", render: ({ sessions }) => [...new Set(sessions.map((session) => session.channel))].join(", ") },
    { label: "Masters connected", className: "number", render: ({ sessions }) => `${sessions.filter((s) => s.state === "connected").length} of ${sessions.length}` },
    { label: "Events waiting", className: "number", render: ({ sessions }) => sum(sessions, "events_queued") },
    { label: "Health", className: "wide", render: health },
  ], ({ name }) => name, "No outstation matches.");
  const channels = table([
    { label: "Channel", render: ({ name }) => name },
    { label: "Connections", className: "number", render: ({ connections }) => connections },
    { label: "Frames received", className: "number", render: (channel) => channel.frames_received },
    { label: "Address", className: "wide", render: ({ url, protocol }) => [url, " ", protocol === "modbus" ? tag("switched to Modbus", "warn") : null] },
    { label: "Dropped or refused", className: "wide", render: ({ drops, refusals }) => counts({ ...drops, ...refusals }) },
  ], ({ name }) => name, "No channel matches.");
  const sources = sourceTable();

  const changed = () => refresh();
  const pages = [pager("Name, address or channel", 50, changed), pager("Search channels", 10, changed), pager("Search sources", 25, changed)];
  const onlyProblems = h("input", { type: "checkbox", onchange: changed });
  const onlyAiling = h("input", { type: "checkbox", onchange: changed });
  const sourceSection = Object.assign(section("Sources", [h("label", {}, onlyAiling, " Not healthy"), pages[2].elements], sources.elements), { hidden: true });
  const refresh = keepFresh(signal, async (isLatest) => {
    const lists = await Promise.all([
      pages[0].load("outstations", signal, { problems: onlyProblems.checked }),
      pages[1].load("channels", signal),
      pages[2].load("sources", signal, { problems: onlyAiling.checked }),
    ]);
    if (!isLatest()) return;
    [outstations, channels, sources].forEach((list, n) => list.show(lists[n]));
    sourceSection.hidden &&= !lists[2].length;
  });

  return [
    h("h1", { tabIndex: -1 }, "Fleet"),
    section("Outstations", [h("label", {}, onlyProblems, " Problems only"), pages[0].elements], outstations.elements),
    section("Channels", pages[1].elements, channels.elements),
    sourceSection,
  ];
}
