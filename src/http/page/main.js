// Chooses the view from the address. "/" goes to its first search box.

let leaving = new AbortController();

function outstationInAddress() {
  try {
    return decodeURIComponent(location.hash.match(/^#\/outstations\/(.+)/)[1]);
  } catch {
    return null;
  }
}

function route() {
  leaving.abort();
  leaving = new AbortController();
  const name = outstationInAddress();
  document.title = name ? `${name} – dnp3-host` : "dnp3-host";
  byId("force-dialog").close();
  byId("view").replaceChildren(...(name ? outstationView(name, leaving.signal) : fleetView(leaving.signal)));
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
