// The timeline: the sum rates above, the weakest UE below, and each fault across both.

const RECENT = 300;
const LANES = 4;

const UPLINK = document.documentElement.dataset.uplink;

// The rates to show: the leading link's sum and its weakest UE, and then any other link's sum.
function figuresOf(links) {
  const down = { name: "sum_rate", words: "Sum rate", panel: 0, paint: { stroke: "#0072b2" } };
  const up = { name: "uplink_sum_rate", words: "Uplink sum rate", panel: 0, paint: { stroke: UPLINK } };
  const weakest = { name: "weakest_ue_rate", words: "Weakest UE", panel: 1, paint: { stroke: "#1a1a1a" } };
  const figures =
    links[0] === "uplink"
      ? [up, { ...weakest, name: "uplink_weakest_ue_rate", words: "Weakest UE, uplink" }, { ...down, words: "Downlink sum rate" }]
      : [down, weakest, up];
  return figures.slice(0, links.length + 1);
}

class Timeline {
  constructor() {
    this.element = byId("timeline");
    this.history = {};
  }

  show(curves) {
    this.curves = curves;
    byId("timeline-legend").replaceChildren(
      ...this.curves.map(({ words, paint }) => legendKey(words, svg("path", { class: "curve", d: "M-10 0H10", ...paint }))),
      legendKey("A fault begins", svg("path", { class: "began", d: "M0-10V10" })),
      legendKey("It ends", svg("path", { class: "ended", d: "M0-10V10" })),
    );
  }

  // `history` has the rates from iteration `first` on. After a reconnection, that is 0 again.
  extend(first, history) {
    for (const [name, values] of Object.entries(history)) {
      (this.history[name] ??= []).length = first;
      for (const value of values) this.history[name].push(value);
    }
  }

  draw(state) {
    const { width, height } = this.element.getBoundingClientRect();
    const unit = rem();
    const now = Math.max(this.history.sum_rate.length - 1, 0);
    const low = byId("recent").checked ? Math.max(now - RECENT, 0) : 0;
    const step = roundStep(Math.max(now - low, 40) / 7);
    const high = Math.min(low ? now : Math.max((Math.floor(now / step) + 1) * step, 50), state.iterations);
    const left = 4.2 * unit;
    const right = width - 1.5 * unit;
    const bottom = height - 2.5 * unit;
    const x = (iteration) => left + ((iteration - low) / (high - low)) * (right - left);
    const faults = this.faults(state.faults, now, { left, bottom, width, x, low });
    const top = (Math.max(faults.lanes, 1) * 1.1 + 0.7) * unit;
    const marks = [label((left + right) / 2, height - 0.3 * unit, "Iteration")];
    const tickStep = Math.max(roundStep((high - low) / 8), 1);
    for (let tick = Math.ceil(low / tickStep) * tickStep; tick <= high; tick += tickStep) {
      marks.push(svg("path", { class: "grid", d: `M${x(tick)} ${top}V${bottom}` }), label(x(tick), bottom + 1.1 * unit, `${tick}`));
    }
    const split = top + 0.62 * (bottom - top);
    const frame = { left, right, x, low };
    marks.push(
      ...faults.marks,
      ...this.panel(0, "Sum, bps/Hz", { ...frame, top, bottom: split - 0.7 * unit }),
      ...this.panel(1, "Weakest", { ...frame, top: split + 0.7 * unit, bottom }),
    );
    this.element.replaceChildren(...marks);
  }

  panel(number, words, { left, right, top, bottom, x, low }) {
    const unit = rem();
    const curves = this.curves.filter(({ panel }) => panel === number).reverse(); // the leading one lies on top
    const series = curves.map(({ name }) => this.history[name]);
    const highest = Math.max(...series.map((values) => values.slice(low).reduce((a, b) => Math.max(a, b), 0))) || 1;
    const step = roundStep(highest / Math.max(Math.floor((bottom - top) / (1.8 * unit)), 2));
    const steps = Math.ceil(highest / step);
    const y = (rate) => bottom - (rate / (steps * step)) * (bottom - top);
    const marks = [label(-(top + bottom) / 2, 0.9 * unit, words, "middle", { transform: "rotate(-90)" })];
    for (let n = 0; n <= steps; n++) {
      const tick = `${+(n * step).toPrecision(3)}`;
      marks.push(svg("path", { class: "grid", d: `M${left} ${y(n * step)}H${right}` }));
      marks.push(label(left - 5, y(n * step) + 0.3 * unit, tick, "end"));
    }
    marks.push(svg("path", { class: "axis", d: `M${left} ${top}V${bottom}H${right}` }));
    curves.forEach(({ name, paint }, n) => {
      const points = extremes(series[n], low, right - left).map((at) => `${x(at).toFixed(1)} ${y(series[n][at]).toFixed(1)}`);
      if (points.length) marks.push(svg("path", { class: "curve", "data-rate": name, d: `M${points.join("L")}h0`, ...paint }));
    });
    return marks;
  }

  // The newest faults get a lane with room for their names. The rest have only their bars, in the last.
  faults(faults, now, { left, bottom, width, x, low }) {
    const unit = rem();
    const lanes = Array.from({ length: LANES }, () => []);
    const marks = [];
    const names = [];
    const inSight = faults.filter((one) => one.first <= now && one.last >= low);
    const opacity = Math.max(Math.min(10 / inSight.length, 1), 0.2); // so that many lines do not hide the curves
    for (const { spec, first, last } of inSight.reverse()) {
      const from = Math.max(x(first), left);
      const to = Math.max(x(Math.min(last, now)), from + 3);
      const words = spec.length > 40 ? `${spec.slice(0, 20)}…${spec.slice(-19)}` : spec;
      const start = Math.min(from, width - unit * labelWidth(words) - 2);
      const end = Math.max(to, start + unit * (labelWidth(words) + 0.5));
      const free = lanes.findIndex((lane) => lane.every(([a, b]) => end < a || b < start));
      const y = ((free < 0 ? LANES - 1 : free) + 1) * 1.1 * unit - 2 + (free < 0 ? 5 : 0);
      marks.push(svg("path", { class: "span", d: `M${from} ${y}H${to}v3H${from}z` }, svg("title", {}, spec)));
      if (first >= low) marks.push(svg("path", { class: "began", opacity, d: `M${from} ${y}V${bottom}` }));
      if (last < now) marks.push(svg("path", { class: "ended", opacity, d: `M${to} ${y}V${bottom}` }));
      if (free < 0) continue;
      lanes[free].push([start, end]);
      names.push(label(start, y - 3, words, "start", { class: "fault" }));
    }
    return { marks: [...marks, ...names], lanes: lanes.filter((lane) => lane.length).length };
  }
}

// The iterations with the lowest and the highest value in each pixel, so that a short dip stays in sight.
function extremes(values, first, pixels) {
  const each = Math.max(Math.ceil((values.length - first) / Math.max(pixels, 1)), 1);
  const kept = new Set();
  for (let from = first; from < values.length; from += each) {
    let least = from;
    let most = from;
    for (let at = from; at < Math.min(from + each, values.length); at++) {
      if (values[at] < values[least]) least = at;
      if (values[at] > values[most]) most = at;
    }
    kept.add(Math.min(least, most)).add(Math.max(least, most));
  }
  return values.length > first ? [...kept.add(values.length - 1)] : [];
}
