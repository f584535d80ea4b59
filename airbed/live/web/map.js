// The map: a mark for each node, the selection, and the BSs that carry a UE.

const SHADES = document.documentElement.dataset.shades.split(" ");
const MOST_LABELS = 60;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const roleOf = (name) => name.split("-")[0];
const circle = (r) => `M${-r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;
const OUTLINES = {
  bs: (r) => `M0 ${-1.2 * r}L${1.1 * r} ${0.8 * r}H${-1.1 * r}z`,
  ue: circle,
  cpu: (r) => `M${-r} ${-r}H${r}V${r}H${-r}z`,
};
// Each state has a shape of its own, for a projector with poor colours.
const SIGNS = {
  alive: () => "",
  late: (r) => circle(1.5 * r),
  "cut off": (r) => `${circle(1.5 * r)}M${-1.1 * r} ${1.1 * r}L${1.1 * r} ${-1.1 * r}`,
  dead: (r) => `M${-r} ${-r}L${r} ${r}M${-r} ${r}L${r} ${-r}`,
};

function nodeMark(role, r, state = "alive", fill = role === "ue" ? "#fff" : "#6b6b6b") {
  return svg(
    "g",
    { "data-state": state },
    svg("path", { class: "halo", d: circle(1.9 * r) }),
    svg("path", { class: "body", d: OUTLINES[role](r), fill }),
    svg("path", { class: "sign", d: SIGNS[state](r), "stroke-width": Math.max(r / 3, 1.6) }),
  );
}

// Each node's pixel. Those with a position are to scale, and each other role fills a grid below them.
function layOut(network, width, height, margin) {
  const placed = network.nodes.filter((name) => network.positions[name]);
  const groups = ["bs", "ue", "cpu"]
    .map((role) => network.nodes.filter((name) => roleOf(name) === role && !network.positions[name]))
    .filter((names) => names.length);
  const columns = Math.ceil(Math.sqrt((network.nodes.length * width) / height));
  const rowsOf = (names) => Math.ceil(names.length / columns);
  const gridRows = groups.reduce((sum, names) => sum + rowsOf(names), 0);
  const placedRows = placed.length && Math.max(rowsOf(placed), gridRows);
  const rowHeight = height / (placedRows + gridRows);
  const spots = new Map();
  let metresPerPixel = 0;
  if (placed.length) {
    const room = [width, placedRows * rowHeight];
    const spans = [0, 1].map((axis) => {
      const values = placed.map((name) => network.positions[name][axis]);
      return [Math.min(...values), Math.max(...values)];
    });
    metresPerPixel = Math.max(
      ...spans.map(([low, high], axis) => Math.max(high - low, 10) / Math.max(room[axis] - 2 * margin, 1)),
    );
    for (const name of placed) {
      const [dx, dy] = spans.map(([low, high], axis) => network.positions[name][axis] - (low + high) / 2);
      spots.set(name, [room[0] / 2 + dx / metresPerPixel, room[1] / 2 - dy / metresPerPixel]);
    }
  }
  let row = placedRows;
  for (const names of groups) {
    const across = Math.ceil(names.length / rowsOf(names));
    names.forEach((name, n) => {
      const y = (row + Math.floor(n / across) + 0.45) * rowHeight;
      spots.set(name, [(((n % across) + 0.5) * width) / across, y]);
    });
    row += rowsOf(names);
  }
  return { spots, metresPerPixel };
}

class NetworkMap {
  // `onSelect` is called when the user changes the selection on the map.
  constructor(network, onSelect) {
    this.network = network;
    this.onSelect = onSelect;
    this.element = byId("map");
    this.selected = new Set();
    this.followed = null; // the last UE that was selected, whose BSs stay drawn while one of them is killed
    this.focused = network.nodes[0];
    this.nodes = {};
    this.awaited = new Set();
    this.links = ["downlink"];
    this.fastest = 0;
    this.listen();
    this.build();
    const unplaced = network.nodes.filter((name) => name !== "cpu" && !network.positions[name]);
    const roles = [...new Set(unplaced.map((name) => `${roleOf(name).toUpperCase()}s`))];
    if (roles.length) setText(byId("map-note"), `The ${roles.join(" and ")} have no positions, and stand in order.`);
  }

  build() {
    const { width, height } = this.element.getBoundingClientRect();
    const count = this.network.nodes.length;
    this.r = Math.max(Math.min(0.24 * Math.sqrt((Math.min(width, 1.3 * height) * height) / count), 0.6 * rem()), 1.5);
    const layout = layOut(this.network, width, height, count > MOST_LABELS ? 1.2 * rem() : 2.6 * rem());
    this.spots = layout.spots;
    this.size = [width, height];
    this.marks = new Map();
    for (const [name, [x, y]] of this.spots) {
      const mark = nodeMark(roleOf(name), this.r);
      const attributes = { id: name, role: "option", transform: `translate(${x} ${y})` };
      for (const [key, value] of Object.entries(attributes)) mark.setAttribute(key, value);
      mark.append(svg("title", {}));
      this.marks.set(name, mark);
    }
    this.lines = svg("g", {});
    this.labels = svg("g", { "aria-hidden": "true" });
    this.lasso = svg("path", { class: "lasso" });
    const scale = layout.metresPerPixel ? this.scaleBar(layout.metresPerPixel) : [];
    this.element.classList.toggle("crowded", count > MOST_LABELS);
    this.element.replaceChildren(...scale, this.lines, ...this.marks.values(), this.labels, this.lasso);
    this.draw();
  }

  scaleBar(metresPerPixel) {
    const metres = roundStep(2 * rem() * metresPerPixel);
    const length = metres / metresPerPixel;
    const bar = svg("path", { class: "axis", d: `M8 4v5h${length}v-5` });
    return [bar, label(13 + length, 0.85 * rem(), `${metres} m`, "start", { class: "node" })];
  }

  select(names) {
    this.selected = new Set(names);
    const ues = names.filter((name) => roleOf(name) === "ue");
    if (ues.length === 1) this.followed = ues[0];
    else if (ues.length || !names.length) this.followed = null;
    this.draw();
  }

  showLinks(links) {
    this.links = links;
    this.fastest = this.step = 0;
  }

  // On the leading link. Only a UE has one.
  rateOf(node) {
    return this.links[0] === "uplink" ? node?.uplink_rate : node?.rate;
  }

  show(nodes, awaited) {
    this.awaited = new Set(awaited);
    this.nodes = nodes;
    this.draw();
  }

  draw() {
    // The scale only grows, so a UE that changes its shade has changed its rate.
    this.fastest = Math.max(this.fastest, ...Object.values(this.nodes).map((node) => this.rateOf(node) ?? 0));
    const step = Math.ceil(this.fastest / SHADES.length) || 1;
    const carrying = this.drawCarriers();
    for (const [name, mark] of this.marks) {
      const node = this.nodes[name] ?? { state: "alive" };
      const [, body, sign, title] = mark.children;
      setAttribute(mark, "data-state", node.state);
      setAttribute(mark, "aria-selected", this.selected.has(name));
      mark.classList.toggle("focused", name === this.focused);
      mark.classList.toggle("carrying", carrying.has(name));
      mark.classList.toggle("awaited", this.awaited.has(name));
      setAttribute(sign, "d", SIGNS[node.state](this.r));
      const shade = Math.min(Math.floor(this.rateOf(node) / step), SHADES.length - 1);
      if (this.rateOf(node) != null) setAttribute(body, "fill", SHADES[shade]);
      setText(title, this.describe(name));
    }
    setAttribute(this.element, "aria-activedescendant", this.focused);
    this.drawLabels();
    if (step !== this.step) this.drawLegend((this.step = step));
  }

  describe(name) {
    const node = this.nodes[name] ?? { state: "alive" };
    const facts = [node.state + (node.why && node.why !== node.state ? ` (${node.why})` : "")];
    if (this.awaited.has(name)) facts.push("waited for");
    if (node.rate != null && this.links.includes("downlink")) facts.push(rateText(node.rate));
    if (node.uplink_rate != null) facts.push(`uplink ${rateText(node.uplink_rate)}`);
    return `${name}: ${facts.join(", ")}`;
  }

  carriersOf(name) {
    return Object.entries(this.nodes[name]?.carriers ?? {});
  }

  // Returns the BSs that it has drawn a line from.
  drawCarriers() {
    const lines = [];
    const carrying = new Set();
    for (const ue of new Set([this.followed, ...this.selected])) {
      for (const [bs, share] of this.carriersOf(ue)) {
        const d = `M${this.spots.get(bs)}L${this.spots.get(ue)}`;
        lines.push(svg("path", { class: "carrier", d, "stroke-width": 1.5 + 1.3 * Math.max(this.r, 8) * share }));
        carrying.add(bs);
      }
    }
    this.lines.replaceChildren(...lines);
    return carrying;
  }

  // Names go where they cover no other name, and in a small network no node. A large one names only a few.
  drawLabels() {
    const few = this.spots.size <= MOST_LABELS;
    const names = [...this.spots.keys()];
    const troubled = names.filter((name) => (this.nodes[name]?.state ?? "alive") !== "alive");
    // In a crowd, the name of the UE that is followed would cover its BSs.
    const chosen = [...(this.selected.size <= 6 ? this.selected : [])].filter((name) => few || name !== this.followed);
    if (this.element.matches(":focus-visible")) chosen.unshift(this.focused);
    const awaited = few || this.awaited.size > 6 ? [] : this.awaited;
    const wanted = new Set([...chosen, ...awaited, ...(few ? names.reverse() : troubled.length <= 6 ? troubled : [])]);
    const unit = rem();
    const h = 0.42 * unit;
    const taken = few ? [...this.spots.values()].map(([x, y]) => [x, y, this.r, this.r]) : [];
    const labels = [];
    for (const name of wanted) {
      const rate = this.rateOf(this.nodes[name]);
      const words = rate == null ? name : `${name}: ${rate.toFixed(1)}`;
      const w = (unit * labelWidth(words.replace(/:.*/, ": 00.0"))) / 2;
      const [x, y] = this.spots.get(name);
      const ringed = this.selected.has(name) || troubled.includes(name) || this.awaited.has(name);
      const dx = (ringed ? 1.9 : 1.2) * this.r + w + 2;
      const dy = (ringed ? 1.9 : 1.2) * this.r + h + 1;
      const isInside = ([X, Y]) => X > w && X + w < this.size[0] && Y > h && Y + h < this.size[1];
      const isFree = ([X, Y]) => taken.every(([a, b, W, H]) => Math.abs(X - a) >= w + W || Math.abs(Y - b) >= h + H);
      const offsets = [[0, dy], [0, -dy], [dx, 0], [-dx, 0], [w, dy], [-w, dy], [w, -dy], [-w, -dy]];
      const places = offsets.map(([a, b]) => [x + a, y + b]).filter(isInside);
      const place = places.find(isFree) ?? (chosen.includes(name) && places[0]);
      if (!place) continue;
      taken.push([...place, w, h]);
      labels.push(label(place[0], place[1] + 0.6 * h, words, "middle", { class: "node" }));
    }
    this.labels.replaceChildren(...labels);
  }

  drawLegend(step) {
    const rates = SHADES.map((shade, n) => {
      const words = `${n * step}–${(n + 1) * step}${n === SHADES.length - 1 ? " bps/Hz" : ""}`;
      return legendKey(n ? words : `UE, ${this.links[0] === "uplink" ? "uplink " : ""}${words}`, nodeMark("ue", 7, "alive", shade));
    });
    byId("map-legend").replaceChildren(
      legendKey("BS", nodeMark("bs", 7)),
      ...(this.spots.has("cpu") ? [legendKey("CPU", nodeMark("cpu", 6))] : []),
      ...rates,
      ...["late", "cut off", "dead"].map((state) => legendKey(state, nodeMark("bs", 6, state))),
      legendKey("waited for", svg("g", { class: "awaited" }, nodeMark("bs", 5.5))),
      legendKey("carries the selected UE", svg("path", { class: "carrier", d: "M-9 0H9", "stroke-width": 5 })),
    );
  }

  // The node with the least cost. It gets the node's offset from the point, and may give Infinity.
  nearest([x, y], cost) {
    let best = [Infinity, null];
    for (const [name, [a, b]] of this.spots) {
      const own = cost(a - x, b - y);
      if (own < best[0]) best = [own, name];
    }
    return best[1];
  }

  choose(names, adding) {
    const kept = adding ? [...this.selected] : [];
    const takesBack = adding && names.length === 1 && this.selected.has(names[0]);
    const chosen = new Set(takesBack ? kept.filter((name) => name !== names[0]) : [...kept, ...names]);
    this.focused = names[0] ?? this.focused;
    this.select(this.network.nodes.filter((name) => chosen.has(name)));
    this.onSelect();
  }

  listen() {
    const element = this.element;
    const pointOf = (event) => {
      const frame = element.getBoundingClientRect();
      return [event.clientX - frame.left - element.clientLeft, event.clientY - frame.top - element.clientTop];
    };
    let start = null;
    element.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      start = pointOf(event);
      element.setPointerCapture(event.pointerId);
    });
    element.addEventListener("pointermove", (event) => {
      const [x, y] = pointOf(event);
      if (start) this.lasso.setAttribute("d", `M${start}H${x}V${y}H${start[0]}z`);
    });
    element.addEventListener("pointerup", (event) => {
      if (start) this.choose(this.picked(start, pointOf(event)), event.shiftKey || event.ctrlKey || event.metaKey);
      start = null;
      this.lasso.removeAttribute("d");
    });
    element.addEventListener("keydown", (event) => this.press(event));
    element.addEventListener("focus", () => this.draw());
  }

  // The node that was clicked, or those in the box that was dragged.
  picked(start, end) {
    if (Math.hypot(start[0] - end[0], start[1] - end[1]) < 5) {
      const reach = Math.max(2 * this.r, 10);
      const name = this.nearest(end, (dx, dy) => (Math.hypot(dx, dy) < reach ? Math.hypot(dx, dy) : Infinity));
      return name ? [name] : [];
    }
    const isBetween = (value, axis) => (value - start[axis]) * (value - end[axis]) <= 0;
    return [...this.spots].filter(([, spot]) => spot.every(isBetween)).map(([name]) => name);
  }

  press(event) {
    if (event.key in ARROWS) {
      const [ex, ey] = ARROWS[event.key];
      const cost = (dx, dy) => {
        const ahead = dx * ex + dy * ey;
        return ahead > 0.01 ? ahead + 2 * Math.abs(dx * ey - dy * ex) : Infinity;
      };
      this.focused = this.nearest(this.spots.get(this.focused), cost) ?? this.focused;
      this.draw();
    } else if (event.key === " " || event.key === "Enter") {
      this.choose([this.focused], true);
    } else if (event.key === "Escape") {
      this.choose([], false);
    } else {
      return;
    }
    event.preventDefault();
  }
}
