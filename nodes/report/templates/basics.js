// Elements, numbers, colours and packed arrays. Text only ever enters the page as text nodes.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) if (value != null) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const range = (n) => Array.from({ length: n }, (_, index) => index);
// Long names often differ only at their ends, so the middle goes.
const shorten = (text, n) => (text.length > n ? `${text.slice(0, Math.max(1, (n - 1) >> 1))}…${text.slice(text.length - (n >> 1))}` : text);
const capital = (text) => text.replace(/^[a-z](?![A-Z])/, (letter) => letter.toUpperCase());
const unravel = (index, [ni, nj]) => [index % ni, Math.floor(index / ni) % nj, Math.floor(index / (ni * nj))];
const longest = (texts) => texts.reduce((most, text) => Math.max(most, String(text).length), 0);

function format(value, digits = 3) {
  const rounded = Number(value.toPrecision(digits));
  const tiny = rounded !== 0 && (Math.abs(rounded) < 1e-4 || Math.abs(rounded) >= 1e6);
  return (tiny ? rounded.toExponential() : String(rounded)).replaceAll("-", "−");
}

function bounds(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return low <= high ? [low, high] : null;
}

// Okabe and Ito's colours; every ramp changes steadily in lightness on each side of its centre.
const PALETTE = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222"];
const RAMPS = {
  grey: ["#000000", "#ffffff"],
  amount: ["#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"],
  signed: ["#053061", "#4393c3", "#f7f7f7", "#e08214", "#7f3b08"],
  glow: ["#b8f4ff", "#2aa7f0", "#1f3fd0", "#c42a00", "#ff9500", "#ffff8a"],
};

// The colour, as [r, g, b], at a share from 0 to 1. `glow` is for dark underlays, and jumps at its centre.
function colourAt(name, share) {
  const stops = RAMPS[name];
  let position = clamp(share, 0, 1) * (stops.length - 1);
  if (name === "glow") position = share < 0.5 ? position * 0.8 : 3 + (position - 2.5) * 0.8;
  const index = Math.min(Math.floor(position), stops.length - 2);
  const channel = (stop, k) => parseInt(stops[stop].substr(1 + 2 * k, 2), 16);
  return range(3).map((k) => channel(index, k) + (position - index) * (channel(index + 1, k) - channel(index, k)));
}

function colouring(name, [low, high]) {
  const table = range(256).map((level) => colourAt(name, level / 255));
  return (value) => table[clamp(Math.floor((256 * (value - low)) / (high - low || 1)), 0, 255)];
}

// Set a canvas to `width` by `height` pixels, coloured by `colour(column, row)`.
function paint(canvas, width, height, colour) {
  const image = new ImageData(width, height);
  for (let row = 0, at = 0; row < height; row++) {
    for (let column = 0; column < width; column++, at += 4) {
      const rgb = colour(column, row);
      if (rgb) [image.data[at], image.data[at + 1], image.data[at + 2], image.data[at + 3]] = [...rgb, 255];
    }
  }
  Object.assign(canvas, { width, height }).getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function colourScale(name, [low, high], unit) {
  const bar = paint(html("canvas"), 128, 1, (column) => colourAt(name, column / 127));
  return html("span", { class: "scale" }, format(low), bar, format(high), html("span", { class: "quiet" }, unit));
}

const HALVES = Float32Array.from(range(65536), (bits) => {
  const [exponent, fraction] = [(bits >> 10) & 31, bits & 1023];
  if (exponent === 31) return NaN;
  return (bits >> 15 ? -1 : 1) * (exponent ? (1024 + fraction) * 2 ** (exponent - 25) : fraction * 2 ** -24);
});

// The inverse of `pack` in packing.py, as a flat array. Each array is unpacked once.
function unpack(array) {
  return (array.unpacked ??= (async () => {
    const text = atob(array.packed);
    const deflated = new Uint8Array(text.length);
    for (let index = 0; index < text.length; index++) deflated[index] = text.charCodeAt(index);
    const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
    const planes = new Uint8Array(await new Response(stream).arrayBuffer());
    if (array.bytes === 1) return planes;
    const n = planes.length / array.bytes;
    const values = new (array.scale ? Float32Array : Uint32Array)(n);
    for (let index = 0; index < n; index++) {
      let bits = 0;
      for (let plane = 0; plane < array.bytes; plane++) bits |= planes[plane * n + index] << (8 * plane);
      values[index] = array.scale ? HALVES[bits] * array.scale : bits;
    }
    return values;
  })());
}
