// Chooses the view from the address. "/" goes to its first search box.

let leaving = new AbortController();

function nameInAddress(kind) {
  try {
    return decodeURIComponent(location.hash.match(`^#/${kind}/(.+)`)[1]);
  } catch {
    return null;
  }
}

function route() {
  leaving.abort();
  leaving = new AbortController();
  const source = nameInAddress("sources");
  const name = source ?? nameInAddress("outstations");
  const namedView = source ? sourceView : outstationView;
  document.title = name ? `${name} – dnp3-host` : "dnp3-host";
  byId("force-dialog").close();
  byId("view").replaceChildren(...(name ? namedView(name, leaving.signal) : fleetView(leaving.signal)));
  byId("view").querySelector("h1").focus({ preventScroll: true });
}

addEventListener("hashchange", route);
addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.matches("input, select")) {
    event.preventDefault();
    document.querySelector("input[type=search]").focus();
  }
});
route();
