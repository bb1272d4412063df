// Faults on demand, for an outstation whose configuration allows them.

const FAULT_SHARES = ["drop", "corrupt", "duplicate", "wrong_sequence"];
const FAULT_SPANS = ["delay", "clock_skew"];
const MISHAPS = ["disconnect", "restart", "overflow"];
const listed = (text) => text.split(/[\s,]+/).filter(Boolean);

function faultsSection(path, signal) {
  const inputs = {
    delay: h("input", { size: 6 }),
    ...Object.fromEntries(FAULT_SHARES.map((key) => [key, h("input", { type: "number", min: 0, max: 1, step: "any" })])),
    silent: h("input", { type: "checkbox" }),
    clock_skew: h("input", { size: 6 }),
    indications: h("input", { placeholder: "such as device_trouble" }),
    control_status: h("input", { placeholder: "such as hardware_error" }),
    masters: h("input", { size: 6, placeholder: "all" }),
    seed: h("input", { type: "number", min: 0 }),
  };
  const timeline = h("span", { className: "quiet" });
  const refusal = h("span", { className: "bad", role: "alert" });
  // An address that is no number goes as it is, for the host to refuse.
  const masters = () => listed(inputs.masters.value).map((text) => (/^\d+$/.test(text) ? Number(text) : text));

  const entered = () => ({
    ...Object.fromEntries([...FAULT_SHARES, "seed"].map((key) => [key, Number(inputs[key].value)])),
    ...Object.fromEntries(FAULT_SPANS.map((key) => [key, inputs[key].value.trim() || "0s"])),
    silent: inputs.silent.checked,
    indications: listed(inputs.indications.value),
    control_status: inputs.control_status.value.trim() || null,
    masters: masters(),
  });

  // The fields are filled only when the host's set has changed, so that typing is not undone.
  let shown = null;
  async function load() {
    const text = await (await api(`${path}/faults`, { signal })).text();
    if (text === shown) return;
    shown = text;
    const faults = JSON.parse(text);
    for (const [key, input] of Object.entries(inputs)) input[key === "silent" ? "checked" : "value"] = faults[key] ?? "";
    timeline.textContent = faults.timeline.length ? "A timeline is set. Setting or ending faults ends it." : "";
  }

  async function send(route, method, body) {
    try {
      await api(`${path}/${route}`, { method, body, signal });
      refusal.textContent = "";
      if (method === "PUT") shown = null;
      await load();
    } catch (error) {
      refusal.textContent = error.message;
    }
  }

  function submit(event) {
    event.preventDefault();
    send("faults", "PUT", entered());
  }

  const form = h("form", { className: "bar faults", onsubmit: submit },
    Object.entries(inputs).map(([key, input]) => h("label", {}, words(key), input)),
    h("button", { className: "primary" }, "Set faults"),
    h("button", { type: "button", onclick: () => send("faults", "PUT", {}) }, "End faults"),
    refusal);
  const mishaps = MISHAPS.map((once) => h("button", { onclick: () => send("faults/once", "POST", { once, masters: masters() }) }, `${once} now`));
  const element = Object.assign(section("Faults on demand", [timeline, mishaps], form), { hidden: true });

  async function refresh(isAllowed) {
    if (isAllowed) await load();
    element.hidden = !isAllowed;
  }

  return { element, refresh };
}
