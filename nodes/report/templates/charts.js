// Plots, as SVG. A panel has the fields of `Panel` in blocks.py.

const LETTER = 6.3;
const GREY = "#8a949e";
const DASHES = [null, "7 3", "2 2", "7 2 2 2"];

function roundTicks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.7);
  const first = Math.ceil(low / step - 1e-9);
  return range(Math.floor(high / step + 1e-9) - first + 1).map((index) => (first + index) * step);
}

function logTicks(low, high, count) {
  const decades = range(Math.ceil(high) - Math.floor(low) + 1).map((index) => Math.floor(low) + index);
  const factors = (high - low) * 3 <= count + 1 ? [1, 2, 5] : [1];
  const ticks = decades.flatMap((decade) => factors.map((factor) => factor * 10 ** decade));
  const inside = ticks.filter((tick) => Math.log10(tick) >= low && Math.log10(tick) <= high);
  if (inside.length < 2) return roundTicks(10 ** low, 10 ** high, 3).filter((tick) => tick > 0);
  return inside.filter((_, index) => index % Math.ceil(inside.length / (count + 1)) === 0);
}

// An axis maps a value to a share of its length. `ticks` are [value, text].
function numberAxis(values, count, { log = false, pad = 0.05, whole = false } = {}) {
  const warp = log ? Math.log10 : (value) => value;
  let [low, high] = bounds(values.filter(Number.isFinite).map(warp)) ?? [0, 1];
  const margin = high - low > 1e-9 * Math.abs(high) ? (high - low) * pad : Math.abs(high) / 2 || 1;
  [low, high] = [low - margin, high + margin];
  const ticks = (log ? logTicks : roundTicks)(low, high, count).filter((tick) => !whole || Number.isInteger(tick));
  return { share: (value) => (warp(value) - low) / (high - low), ticks: ticks.map((tick) => [tick, format(tick, 6)]) };
}

function nameAxis(names, most) {
  const ticks = names.map((name, index) => [index, String(name)]);
  const shown = ticks.filter(([index]) => index % Math.ceil(names.length / most) === 0);
  return { share: (index) => (index + 0.5) / names.length, ticks: shown, named: true };
}

// Axes with their labels, around an area `height` high. Returns the SVG, the area and functions to its pixels.
function frame(x, y, width, height, labels, grid = true) {
  const most = Math.floor((0.3 * width) / LETTER);
  const left = (y.named ? 34 : 26) + LETTER * clamp(longest(y.ticks.map(([, text]) => text)), 4, most);
  const letters = x.named ? Math.min(longest(x.ticks.map(([, text]) => text)), 30) : 0;
  const slanted = letters * LETTER + 6 > (width - left - 14) / x.ticks.length;
  const area = { left, top: labels.title || labels.headroom ? 24 : 8, width: width - left - 14, height };
  const bottom = area.top + height;
  const total = bottom + 42 + (slanted ? letters * LETTER * 0.68 : 0);
  const px = (value) => left + x.share(value) * area.width;
  const py = (value) => bottom - y.share(value) * height;
  const text = (content, n, attributes) =>
    svg("text", { "text-anchor": "middle", ...attributes }, shorten(content, Math.floor(n)), content.length > n && svg("title", {}, content));
  const description = `${labels.y_label} against ${labels.x_label}`;
  const root = svg("svg", { class: "chart", width, height: total, viewBox: `0 0 ${width} ${total}`, role: "img", "aria-label": description });
  for (const [value, name] of y.ticks) {
    if (grid && !y.named) root.append(svg("path", { d: `M${left} ${py(value)}h${area.width}`, stroke: "#eceff2" }));
    root.append(text(name, most, { class: "tick", x: left - 5, y: py(value) + 4, "text-anchor": "end" }));
  }
  for (const [value, name] of x.ticks) {
    const slant = slanted ? { "text-anchor": "end", transform: `rotate(-45 ${px(value)} ${bottom + 12})` } : {};
    root.append(svg("path", { d: `M${px(value)} ${bottom}v4`, stroke: GREY }));
    root.append(text(name, 30, { class: "tick", x: px(value), y: bottom + 16, ...slant }));
  }
  const centre = (content) => Math.min(left + area.width / 2, width - (Math.min(content.length * LETTER, width) + 4) / 2);
  root.append(
    svg("path", { d: `M${left} ${area.top}V${bottom}h${area.width}`, fill: "none", stroke: GREY }),
    text(labels.x_label, width / 6, { x: centre(labels.x_label), y: total - 8 }),
    text(labels.y_label, total / 6.2, { transform: `translate(12 ${Math.max(area.top + height / 2, Math.min(total / 2, labels.y_label.length * 3.3))}) rotate(-90)` }),
    text(labels.title ?? "", width / 7, { class: "heading", x: centre(`${labels.title}      `), y: 15 }),
  );
  return { root, area, px, py };
}

// A trace as points {x, y, low, high}, with NaN for what is missing. `names` turn x into a position.
function pointsOf(trace, names) {
  const at = (values, index) => (typeof values === "number" ? values : (values?.[index] ?? NaN));
  return Array.from(trace.y, (_, index) => {
    const [y, error] = [at(trace.y, index), at(trace.error, index)];
    const [low, high] = trace.error == null ? [at(trace.low, index), at(trace.high, index)] : [y - error, y + error];
    return { x: names ? names.indexOf(trace.x[index]) : at(trace.x, index), y, low, high };
  });
}

const positions = (panel) => panel.traces.flatMap((trace) => Array.from(trace.x));

function heights(panel) {
  const values = panel.traces.flatMap((trace) => pointsOf(trace).flatMap(({ y, low, high }) => [y, low, high]));
  return [...values, panel.level ?? NaN, panel.bars ? 0 : NaN];
}

// A function from a trace to its colour and dashes. Past the palette's end, the dashes tell labels apart.
function pens(panels) {
  const labels = [...new Set(panels.flatMap((panel) => panel.traces.map((trace) => trace.label)))].filter(Boolean);
  return (trace, alone) => {
    const index = labels.indexOf(trace.label);
    const dashes = DASHES[Math.floor(Math.max(index, 0) / PALETTE.length) % DASHES.length];
    return {
      colour: trace.colour ?? (index >= 0 ? PALETTE[index % PALETTE.length] : alone ? PALETTE[0] : GREY),
      dashes: trace.style === "dashed" ? "5 4" : dashes,
      width: (index < 0 && !alone) || trace.y.length > 150 ? 1 : 1.8,
    };
  };
}

function legend(panels, pen) {
  const entries = new Map(panels.flatMap((panel) => panel.traces.map((trace) => [trace.label, [trace, panel]])));
  entries.delete("");
  if (entries.size < 2 && panels.every((panel) => panel.traces.length < 2)) return null;
  return html("div", { class: "legend" }, [...entries.values()].map(([trace, panel]) => {
    const { colour, dashes } = pen(trace);
    const line = { d: "M0 5h22", stroke: colour, "stroke-width": panel.bars ? 9 : 2.4, "stroke-dasharray": dashes };
    const sign = trace.style === "points" && !panel.bars ? svg("circle", { cx: 16, cy: 5, r: 3.5, fill: colour }) : svg("path", line);
    return html("span", {}, svg("svg", { width: 22, height: 10 }, sign), trace.label);
  }));
}

function drawTrace({ root, area, px, py }, trace, points, { colour, dashes, width }, bar) {
  const floor = area.top + area.height;
  const level = (value) => (Number.isNaN(value) ? NaN : Math.min(floor, Number.isNaN(py(value)) ? floor : py(value)));
  const placed = points.map(({ x, y, low, high }) => ({ x: px(x), y: py(y), low: level(low), high: level(high) }));
  const drawn = placed.filter(({ x, y }) => Number.isFinite(x + y));
  const spans = placed.filter(({ x, low, high }) => Number.isFinite(x + low + high));
  const path = (d, attributes) => d && root.append(svg("path", { d, fill: "none", stroke: colour, ...attributes }));
  const xy = (x, y) => `${x.toFixed(1)} ${y.toFixed(1)}`;
  const marked = trace.style === "points" || trace.style === "both" || drawn.length === 1;
  if (bar) {
    const bars = drawn.map(({ x, y }) => `M${xy(x, level(0))}V${y.toFixed(1)}`);
    path(bars.join(""), { "stroke-width": bar, opacity: trace.faint ? 0.35 : null });
  }
  if (bar || marked) {
    const whiskers = spans.map(({ x, low, high }) => `M${xy(x - 2.5, low)}h5h-2.5V${high.toFixed(1)}h-2.5h5`);
    path(whiskers.join(""), { class: "errors", stroke: bar ? "#1c2228" : colour });
  } else if (spans.length) {
    const outline = [...spans.map(({ x, low }) => xy(x, low)), ...spans.toReversed().map(({ x, high }) => xy(x, high))];
    path(`M${outline.join("L")}z`, { class: "errors", fill: colour, stroke: null, opacity: 0.18 });
  }
  if (bar) return;
  if (trace.style !== "points") {
    const joined = (index) => index && Number.isFinite(placed[index - 1].x + placed[index - 1].y);
    const steps = placed.map(({ x, y }, index) => (Number.isFinite(x + y) ? (joined(index) ? "L" : "M") + xy(x, y) : ""));
    path(steps.join(""), { "stroke-width": trace.width ?? width, "stroke-dasharray": dashes, "stroke-linejoin": "round" });
  }
  if (marked) {
    const crowded = drawn.length > 100;
    const dots = { "stroke-width": crowded ? 3 : 5.5, "stroke-linecap": "round", opacity: crowded ? 0.55 : null };
    path(drawn.map(({ x, y }) => `M${xy(x, y)}h0`).join(""), dots);
  }
}

// The axes also cover the values of `peers`, though x only where it has the same label.
function drawPanel(panel, width, height, pen, peers = []) {
  const xs = positions(panel);
  const across = [panel, ...peers.filter((peer) => peer.x_label === panel.x_label)].flatMap(positions);
  const up = [panel, ...peers].flatMap(heights).filter(Number.isFinite);
  const names = panel.bars || xs.some((x) => typeof x === "string") ? [...new Set(xs)] : null;
  const both = panel.diagonal && !names ? [...across, ...up] : null;
  const x = names
    ? nameAxis(names, width / 16)
    : numberAxis(both ?? across, Math.max(3, width / 75), { log: panel.log_x, pad: both ? 0.05 : 0.025, whole: !both && xs.every(Number.isInteger) });
  const y = numberAxis(both ?? up, height / 36, { log: panel.log_y, whole: !both && up.every(Number.isInteger) });
  const axes = frame(x, y, width, height, panel);
  const { root, area, px, py } = axes;
  const guide = (d) => root.append(svg("path", { d, stroke: "#59636d", "stroke-dasharray": "3 3" }));
  if (Number.isFinite(py(panel.level ?? NaN))) guide(`M${area.left} ${py(panel.level)}h${area.width}`);
  if (both) guide(`M${area.left} ${area.top + height}l${area.width} ${-height}`);
  for (const start of panel.breaks ?? []) guide(`M${px(start)} ${area.top}v${height}`);
  // Traces stand side by side only where they share a name.
  const abreast = names && xs.length > names.length ? panel.traces.length : 1;
  const slot = names ? Math.min(0.8 / abreast, (56 * names.length) / area.width) : 0;
  panel.traces.forEach((trace, index) => {
    const shift = abreast > 1 && (panel.bars || trace.style === "points") ? slot * (index - (abreast - 1) / 2) : 0;
    const points = pointsOf(trace, names).map((point) => ({ ...point, x: point.x + shift }));
    const bar = panel.bars ? Math.max(1, (0.92 * slot * area.width) / names.length) : 0;
    drawTrace(axes, trace, points, pen(trace, panel.traces.length === 1), bar);
  });
  return axes;
}

function drawPlot(plot, holder) {
  const whole = holder.clientWidth;
  const columns = Math.max(1, Math.min(plot.columns, plot.panels.length, Math.floor(whole / 190)));
  const square = plot.panels.every((panel) => panel.diagonal);
  const dense = plot.panels.some((panel) => panel.traces.some((trace) => trace.x.length > (panel.bars ? 8 : 100)));
  const width = Math.floor(Math.min(whole / columns, square ? 380 : dense ? whole : 620));
  const height = square ? width - 80 : plot.height ?? clamp(width * 0.5, 130, plot.panels.length > columns ? 170 : 230);
  const pen = pens(plot.panels);
  const peers = plot.share_y ? plot.panels : [];
  const headroom = plot.panels.some((panel) => panel.title);
  const charts = plot.panels.map((panel, index) => {
    const repeated = plot.share_y && index % columns > 0 && panel.y_label === plot.panels[index - 1].y_label;
    return drawPanel({ ...panel, headroom, y_label: repeated ? "" : panel.y_label }, width, height, pen, peers).root;
  });
  fill(holder, {}, [legend(plot.panels, pen), html("div", { class: "panels" }, charts)]);
}
