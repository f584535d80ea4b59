// Whom the run waits for: in the phase that is open, and in its last iterations.

// A stall stays for longer than the next one takes to be reported, so a node that is always slow does not blink.
const LINGER_MS = 1500;
const MOST_NAMES = 3;
const timeText = (ms) => (ms < 999.5 ? `${Math.round(ms)} ms` : `${(ms / 1000).toFixed(1)} s`);

class Waits {
  // `onChange` is called when a stall that has ended is no longer shown.
  constructor(onChange) {
    this.onChange = onChange;
    this.stalled = null;
    this.slowest = null;
    this.timer = null;
  }

  // A run that stands still has no stall, from that moment on.
  take({ stalled, slowest }, standsStill) {
    this.slowest = slowest;
    if (stalled || standsStill) {
      clearTimeout(this.timer);
      this.timer = null;
      this.stalled = stalled;
    } else if (this.stalled) {
      this.timer ??= setTimeout(() => {
        this.stalled = this.timer = null;
        this.onChange();
      }, LINGER_MS);
    }
  }

  nodes() {
    return [...(this.stalled?.nodes ?? []), ...(this.slowest ? [this.slowest.node] : [])];
  }

  draw() {
    setText(byId("stalled"), this.stalled ? stallText(this.stalled) : "");
    setText(byId("slowest"), this.slowest ? slowestText(this.slowest) : "");
  }
}

function stallText({ iteration, phase, ms, nodes, held }) {
  const rest = nodes.length - MOST_NAMES;
  const names = nodes.slice(0, MOST_NAMES).join(", ") + (rest > 0 ? ` and ${rest.toLocaleString("en")} more` : "");
  const waited = `has waited ${(ms / 1000).toFixed(1)} s for ${names}`;
  return `Iteration ${iteration.toLocaleString("en")}, ${phase} ${waited}${held ? ", held by a fault" : ""}.`;
}

function slowestText({ node, ms }) {
  return `The last iterations mostly waited for ${node}, about ${timeText(ms)} each.`;
}
