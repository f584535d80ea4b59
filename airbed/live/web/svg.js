"use strict";
// What the map and the timeline share. Words go in through textContent alone, so they stay text.

const byId = (id) => document.getElementById(id);
const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);
const rateText = (rate) => (rate == null ? "–" : `${rate.toFixed(1)} bps/Hz`);

function html(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function label(x, y, words, anchor = "middle", attributes = {}) {
  return svg("text", { x, y, "text-anchor": anchor, ...attributes }, words);
}

// The width of a node's or a fault's label, in units of `rem`.
const ruler = document.createElement("canvas").getContext("2d");
ruler.font = `100px ${getComputedStyle(document.body).fontFamily}`;
const labelWidth = (words) => ruler.measureText(words).width * 0.008;

function legendKey(words, ...marks) {
  return html("li", svg("svg", { viewBox: "-12 -12 24 24", "aria-hidden": "true" }, ...marks), words);
}

// Setting what is there already would still cost a redraw, and a screen reader would read it again.
function setAttribute(element, name, value) {
  if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
}

function setText(element, words) {
  if (element.textContent !== words) element.textContent = words;
}

// The least of 1, 2, 5, 10, 20, … times a power of ten that is at least this.
function roundStep(rough) {
  const decade = 10 ** Math.floor(Math.log10(rough));
  return decade * [1, 2, 5, 10].find((factor) => decade * factor >= rough * (1 - 1e-9));
}
