// The page: it follows the run's events, and sends what the buttons ask for.

const TOKEN = new URLSearchParams(location.search).get("token");
const BASE = location.origin + location.pathname.replace(/\/?$/, "/"); // with a proxy's prefix, if it has one
const HEADERS = { "Airbed-Token": TOKEN, "Content-Type": "application/json" }; // a proxy may need Authorization
const CHALLENGE = 'Bearer realm="airbed"'; // of a server that has another token
const RETRY_MS = 3000;
const FIELDS = { kill: [], delay: ["ms", "dist", "after"], drop: ["percent", "after"] }; // any other takes `after`
const waits = new Waits(drawSoon);
let network = null;
let state = null;
let map = null;
let timeline = null;
let events = null;
let links = ""; // those that the page is laid out for
let trouble = ""; // with the connection
let drawing = false;

const isOver = () => ["ended", "failed"].includes(state?.status);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function begin(given) {
  network = given;
  const count = (role) => network.nodes.filter((name) => roleOf(name) === role).length;
  setText(byId("scheme"), network.scheme);
  const factor = network.prelog === 1 ? "" : `. Rates include a pre-log factor of ${network.prelog}.`;
  setText(byId("about"), `${counted(count("bs"), "BS")}, ${counted(count("ue"), "UE")}, on ${network.backend}${factor}`);
  timeline = new Timeline();
  map = new NetworkMap(network, () => {
    byId("nodes").value = ranges([...map.selected]);
    drawSoon();
  });
  new ResizeObserver(() => {
    map.build();
    drawSoon();
  }).observe(byId("map"));
}

// That a scheme has no downlink shows only as it runs.
function showLinks() {
  if (links === String(state.links)) return;
  links = String(state.links);
  const figures = figuresOf(state.links);
  for (const old of document.querySelectorAll("dl .rate")) old.remove();
  const boxes = figures.map(({ name, words }) => {
    const box = html("div", html("dt", words), Object.assign(html("dd", "–"), { id: name }));
    return Object.assign(box, { className: "rate" });
  });
  byId("iteration").parentElement.after(...boxes);
  timeline.show(figures);
  map.showLinks(state.links);
}

// However fast events come, the page is drawn once for each frame of the screen.
function drawSoon() {
  drawStatus();
  if (drawing || !state) return;
  drawing = true;
  requestAnimationFrame(() => {
    drawing = false;
    waits.draw();
    map.show(state.nodes, waits.nodes());
    timeline.draw(state);
    drawFigures();
    drawFaults();
  });
}

function drawStatus() {
  const word = trouble ? "no connection" : (state?.status ?? "connecting");
  const endings = {
    ended: () => `The run has ended after ${counted(state.iteration, "iteration")}. Its folder is ${network.folder}.`,
    failed: () => `The run has failed. ${state.error}`,
    "no connection": () => trouble,
  };
  setText(byId("status"), word);
  setText(byId("ending"), endings[word]?.() ?? "");
  byId("status").dataset.word = byId("ending").dataset.word = word;
  byId("ending").hidden = !(word in endings);
  document.title = `Airbed: ${network?.scheme ?? "live"}, ${word}`;
  for (const button of document.querySelectorAll("button")) button.disabled = isOver() || !state;
  byId("controls").dataset.idle = state?.paused ? "pause" : "resume";
}

function drawFigures() {
  setText(byId("iteration"), state.iteration?.toLocaleString("en") ?? "–");
  for (const { name } of figuresOf(state.links)) setText(byId(name), rateText(state[name]));
  const nodes = Object.values(state.nodes);
  const troubles = ["dead", "cut off", "late"]
    .map((word) => [nodes.filter((node) => node.state === word).length, word])
    .filter(([count]) => count);
  setText(byId("health"), troubles.map((pair) => pair.join(" ")).join(", ") || "all alive");
  const shown = [...map.selected].filter((name) => map.selected.size === 1 && name !== map.followed);
  const sentences = shown.map((name) => `${map.describe(name)}.`);
  if (map.followed) {
    const shares = map.carriersOf(map.followed).map(([bs, share]) => `${bs} ${Math.round(100 * share)}%`);
    sentences.push(`${map.describe(map.followed)}. Its strongest BSs: ${shares.join(", ") || "none"}.`);
  }
  setText(byId("detail"), sentences.join(" "));
}

function drawFaults() {
  const rows = [...state.faults].reverse().map(({ spec, first, last }) => {
    const planned = first > (state.stalled?.iteration ?? state.iteration ?? -1) ? " (to come)" : "";
    return [spec, first + planned, last >= state.iterations && !isOver() ? "the run's last" : `${last}`];
  });
  const table = byId("faults");
  if (table.dataset.rows === JSON.stringify(rows)) return;
  table.dataset.rows = JSON.stringify(rows);
  table.replaceChildren(...rows.map((row) => html("tr", ...row.map((cell) => html("td", cell)))));
}

// Names in their order, as a fault spec takes them: bs-0..4, ue-2.
function ranges(names) {
  const runs = [];
  for (const name of names) {
    const [role, number] = name.split("-");
    const run = runs.at(-1);
    if (run?.role === role && run.last === number - 1) run.last++;
    else runs.push({ role, name, first: +number, last: +number });
  }
  return runs.map(({ name, first, last }) => (last > first ? `${name}..${last}` : name)).join(", ");
}

const wordsIn = (text) => text.toLowerCase().split(/[\s,+]+/).filter(Boolean);

// Only for the map. The run itself reads the text, and says what is wrong with it.
function namesIn(text) {
  const tests = wordsIn(text).map((word) => {
    const span = word.match(/^(bs|ue)-(\d+)(?:\.\.|-)(?:\1-)?(\d+)$/);
    if (!span) return (name) => (word.endsWith("*") ? name.startsWith(word.slice(0, -1)) : name === word);
    return (name) => roleOf(name) === span[1] && +span[2] <= +name.slice(3) && +name.slice(3) <= +span[3];
  });
  return network.nodes.filter((name) => tests.some((test) => test(name)));
}

function answer(words, refused = false) {
  setText(byId("answer"), words);
  byId("answer").classList.toggle("refused", refused);
}

// What the run has answered, or null if it has refused.
async function post(route, body) {
  try {
    const response = await fetch(BASE + route, { method: "POST", headers: HEADERS, body: JSON.stringify(body) });
    const reply = await response.json();
    answer(response.ok ? "" : (reply.error ?? "The run cannot be reached."), !response.ok);
    return response.ok ? reply : null;
  } catch {
    answer("The run cannot be reached.", true);
    return null;
  }
}

async function addFault(kind) {
  const nodes = wordsIn(byId("nodes").value).join(",");
  if (!nodes) return answer("Select some nodes first.", true);
  const fields = (FIELDS[kind] ?? ["after"]).map(byId);
  if (!fields.every((field) => field.reportValidity())) return;
  const options = fields
    .filter(({ value }) => value)
    .map(({ id, value, valueAsNumber: number }) =>
      id === "percent" ? `,p=${+(number / 100).toPrecision(9)}` : `,${id}=${number ?? value}`,
    );
  const reply = await post("api/faults", { spec: `${kind}:${nodes}${options.join("")}` });
  if (reply) answer(reply.warning || `Added ${reply.spec}`, Boolean(reply.warning));
}

function follow() {
  events = new EventSource(`${BASE}api/events?token=${encodeURIComponent(TOKEN)}`);
  events.onmessage = ({ data }) => {
    const event = JSON.parse(data);
    state = event.state;
    trouble = "";
    if (!network) begin(event.network);
    showLinks();
    waits.take(state, state.paused || isOver());
    timeline.extend(event.first, event.history);
    if (isOver()) events.close();
    drawSoon();
  };
  events.onerror = ({ target }) => {
    showTrouble("The run cannot be reached. It has ended, or the way to it is down. The page keeps trying.");
    if (target.readyState === EventSource.CLOSED) followAgain(target);
  };
}

function showTrouble(words) {
  trouble = words;
  waits.take({}, true);
  drawSoon();
}

// A browser reconnects by itself, but not once it has had an error page, which is how a proxy says "try later".
async function followAgain(closed) {
  const asked = { headers: HEADERS, signal: AbortSignal.timeout(RETRY_MS) };
  const response = await fetch(`${BASE}api/state`, asked).catch(() => null);
  if (response?.headers.get("WWW-Authenticate") === CHALLENGE)
    return showTrouble("This run has ended, and another has its port. Open the address that the new one has printed.");
  setTimeout(() => events === closed && follow(), RETRY_MS);
}

// A browser has six connections to a host. So of the tabs that are out of sight, only one keeps its events.
let keeper = false;
function followIfWanted() {
  if (isOver()) return;
  if (!document.hidden || keeper) return events ?? follow();
  events?.close();
  events = null;
}
// Any page of this origin can read a lock's name, and a hub's users share one origin.
navigator.locks?.request(`airbed-${TOKEN.slice(0, 6)}`, () => {
  keeper = true;
  followIfWanted();
  return new Promise(() => {});
});
document.addEventListener("visibilitychange", followIfWanted);
followIfWanted();

for (const button of document.querySelectorAll("button")) {
  const { action, fault } = button.dataset;
  button.addEventListener("click", () => (action ? post("api/control", { action }) : addFault(fault)));
}
byId("recent").addEventListener("change", drawSoon);
byId("nodes").addEventListener("input", () => {
  map?.select(namesIn(byId("nodes").value));
  drawSoon();
});
