// The live trace. The host copies frames only while this stream is open.

const FRAMES_SHOWN = 200;
const FRAMES_KEPT = 10000;

// EventSource cannot send a token, so the stream is read by hand. Yields what each read completes.
async function* serverEvents(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const blocks = (pending + chunk.value).split("\n\n");
    pending = blocks.pop();
    yield blocks.filter((block) => /^event: (frame|fault)/.test(block)).map((block) => JSON.parse(block.slice(block.indexOf("{"))));
  }
}

function frameRow({ time, direction, source, destination, summary, lines, hex, faulty, fault }) {
  const way = source === undefined ? (direction ?? "!") : `${source} → ${destination}`;
  const heading = h("summary", { className: faulty || fault ? "bad" : direction }, `${time.slice(11, 23)}  ${way}  ${summary}`);
  return h("details", {}, heading, h("pre", {}, `${lines.join("\n")}\n\n${hex}`));
}

const IF_NO_FRAME = {
  outstation: "look on the fleet page for drops on the channel",
  source: "the source is off scan, or its line cannot be opened",
};

function traceSection(name, path, viewSignal, { subject = "outstation", hasPcap = true } = {}) {
  let frames = [];
  let running = null;
  const list = h("div", { className: "frames" });
  const hint = h("p", { className: "empty" }, `Start the trace to see each frame to and from this ${subject}, decoded.`);
  const toggle = h("button", { onclick: () => (running ? running.abort() : start()) }, "Start trace");
  const download = h("button", { onclick: () => save().catch(showFailure), disabled: true, hidden: !hasPcap }, "Download pcap");

  async function start() {
    running = new AbortController();
    toggle.textContent = "Stop trace";
    try {
      const response = await api(`${path}/trace`, { signal: AbortSignal.any([running.signal, viewSignal]) });
      hint.textContent = `Waiting for a frame. If none comes, ${IF_NO_FRAME[subject]}.`;
      for await (const batch of serverEvents(response)) {
        // A capture file takes only whole DNP3 frames, which are those with a link address.
        const whole = batch.filter(({ source }) => source !== undefined);
        frames = frames.concat(whole.map(({ time, hex }) => ({ time, hex }))).slice(-FRAMES_KEPT);
        list.prepend(...batch.slice(-FRAMES_SHOWN).map(frameRow).reverse());
        while (list.childElementCount > FRAMES_SHOWN) list.lastChild.remove();
        hint.hidden = list.childElementCount > 0;
        download.disabled = !frames.length;
      }
    } catch (error) {
      if (error.name !== "AbortError") showFailure(error);
    }
    running = null;
    toggle.textContent = "Start trace";
  }

  async function save() {
    await saveAs(`${name}.pcap`, await api("pcap", { body: frames }));
  }

  return section("Trace", [h("span", { className: "quiet" }, "newest first, UTC"), toggle, download], hint, list);
}
