// Live points, with their trends, and forcing a value for checkout.

const TREND_SAMPLES = 60;
const DOUBLE_BIT_STATES = ["intermediate", "off", "on", "indeterminate"];
const pointKey = (point) => `${words(point.type)} ${point.index}`;
const flagTone = (flag) => ({ online: "good", local_forced: "warn", remote_forced: "warn" })[flag] ?? "bad";
const flagTags = (flags) => (flags.length ? flags.map((flag) => tag(words(flag), flagTone(flag))) : [tag("offline", "bad")]);

function valueText({ value, unit }) {
  if (typeof value === "boolean") return value ? "on" : "off";
  const text = typeof value === "number" && !Number.isInteger(value) ? Number(value.toPrecision(6)) : value?.hex ?? value ?? "not a number";
  return unit ? `${text} ${unit}` : `${text}`;
}

function trend(samples = []) {
  if (samples.length < 2) return null;
  const [low, high] = [Math.min(...samples), Math.max(...samples)];
  const y = (value) => (high > low ? 20 - (18 * (value - low)) / (high - low) : 11);
  const element = (name) => document.createElementNS("http://www.w3.org/2000/svg", name);
  const [svg, line] = [element("svg"), element("polyline")];
  line.setAttribute("points", samples.map((value, n) => `${((100 * n) / (samples.length - 1)).toFixed(1)},${y(value).toFixed(1)}`).join(" "));
  svg.setAttribute("aria-hidden", "true");
  svg.append(line);
  return svg;
}

// The control for entering a point's value, and how to read it.
function valueField({ type, value }) {
  const choices = type === "double_bit_input" ? DOUBLE_BIT_STATES : type.startsWith("binary") ? ["off", "on"] : null;
  if (choices) {
    const select = h("select", {}, choices.map((choice) => h("option", { selected: choice === valueText({ value }) }, choice)));
    return [select, () => (choices.length === 2 ? select.value === "on" : select.value)];
  }
  const isText = type === "octet_string";
  const input = h("input", isText ? { required: true } : { type: "number", step: "any", required: true, value: valueText({ value }) });
  return [input, () => (isText ? input.value : input.valueAsNumber)];
}

function pointsSection(path, signal) {
  const [history, latest] = [new Map(), new Map()];

  function force(point) {
    const [field, read] = valueField(point);
    byId("force-title").textContent = `Force ${point.name ?? pointKey(point)}`;
    byId("force-field").replaceChildren(field);
    byId("force-error").textContent = "";
    byId("force-cancel").onclick = () => byId("force-dialog").close();
    byId("force-form").onsubmit = async (event) => {
      event.preventDefault();
      try {
        await api(`${path}/force`, { body: [{ type: point.type, index: point.index, value: read() }] });
        byId("force-dialog").close();
        refresh();
      } catch (error) {
        byId("force-error").textContent = error.message.replace(/^entry 0: /, "");
      }
    };
    byId("force-dialog").showModal();
    field.select?.();
  }

  function action(point) {
    const { type, index } = point;
    const release = () => api(`${path}/release`, { body: [{ type, index }] }).then(refresh, showFailure);
    const [verb, onclick] = point.flags.includes("local_forced") ? ["Release", release] : ["Force", () => force(latest.get(pointKey(point)))];
    return h("button", { onclick, ariaLabel: `${verb} ${point.name ?? pointKey(point)}` }, verb);
  }

  const points = table([
    { label: "Name", render: (point) => point.name },
    { label: "Point", render: pointKey },
    { label: "Value", className: "number", render: valueText },
    { label: "Flags", render: ({ flags }) => flagTags(flags) },
    { label: "Age", className: "number", render: (point) => age(point.time) },
    { label: "Last minute", render: (point) => trend(history.get(pointKey(point))) },
    { label: "Checkout", render: action },
  ], pointKey, "No point matches.", "points");

  const page = pager("Search points", 50, () => refresh());
  const refresh = keepFresh(signal, async (isLatest) => {
    const items = await page.load(`${path}/points`, signal);
    if (!isLatest()) return;
    for (const point of items) {
      const sample = point.type === "double_bit_input" ? [0.5, 0, 1, 0.5][DOUBLE_BIT_STATES.indexOf(point.value)] : Number(point.value);
      latest.set(pointKey(point), point);
      if (point.type !== "octet_string") history.set(pointKey(point), [...(history.get(pointKey(point)) ?? []), sample].slice(-TREND_SAMPLES));
    }
    points.show(items);
  });
  return section("Points", page.elements, points.elements);
}
