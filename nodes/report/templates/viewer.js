// The map viewer: a choice of layers, a threshold, and what is known of the voxel that was clicked.

async function openLayer(layer) {
  const bits = await unpack(layer.shown);
  const voxels = [];
  for (let voxel = 0; voxel < 8 * bits.length; voxel++) if (bits[voxel >> 3] & (128 >> (voxel & 7))) voxels.push(voxel);
  const spread = async (array) => {
    const [values, whole] = [await unpack(array), new Float32Array(8 * bits.length).fill(NaN)];
    voxels.forEach((voxel, index) => (whole[voxel] = values[index]));
    return whole;
  };
  const [numbers, statistics] = await Promise.all([spread(layer.values), layer.gate && spread(layer.gate)]);
  const strength = (voxel) => (layer.one_sided ? statistics[voxel] : Math.abs((statistics ?? numbers)[voxel]));
  const opened = { ...layer, voxels, numbers, statistics, strength, least: layer.threshold, peak: null };
  opened.ramp = layer.colours === "signed" ? "glow" : layer.colours;
  // Packing rounds, so a value that passed may lie just under the threshold.
  opened.passes = (voxel) => !Number.isNaN(numbers[voxel]) && (!statistics || strength(voxel) >= opened.least * 0.9995);
  for (const voxel of voxels) if (opened.peak === null || strength(voxel) > strength(opened.peak)) opened.peak = voxel;
  return opened;
}

function thresholdControl(layer, redraw) {
  const top = layer.statistics && layer.peak !== null ? layer.strength(layer.peak) : 0;
  if (top <= layer.threshold) return null;
  const slider = html("input", { type: "range", min: layer.threshold, max: top, step: "any", value: layer.threshold });
  const text = html("span");
  const label = () => (text.textContent = `${layer.one_sided ? layer.gate_name : `|${layer.gate_name}|`} ≥ ${format(layer.least)}`);
  slider.oninput = () => {
    layer.least = Number(slider.value);
    label();
    redraw();
  };
  label();
  return html("label", {}, slider, text);
}

function readout(layer, voxel) {
  const absent = Number.isNaN(layer.numbers[voxel]);
  if (layer.colours === "outline") return absent ? "outside" : "inside";
  if (absent) return layer.statistics ? "under the threshold, or not analysed" : "zero, or not analysed";
  const statistic = layer.statistics && layer.gate_name !== layer.unit ? `, ${layer.gate_name} = ${format(layer.statistics[voxel])}` : "";
  return `${format(layer.numbers[voxel])} ${layer.unit}${statistic}`;
}

// What a click shows for this step: undefined if it has nothing to show, and null if there was no room for it.
async function openDetails(step) {
  const script = [...document.querySelectorAll("script[data-details]")].find(({ dataset }) => dataset.details === step);
  const details = script && JSON.parse(script.textContent);
  if (!details) return details;
  const names = ["voxels", "milliseconds", "curves", "coefficients", "errors", "series", "fitted", "lowest", "step"];
  const arrays = await Promise.all(names.map((name) => unpack(details[name])));
  return { ...details, shape: details.curves.shape, ...Object.fromEntries(names.map((name, index) => [name, arrays[index]])) };
}

function drawDetails(details, voxel, holder) {
  const rank = details.voxels.indexOf(voxel);
  if (rank < 0) {
    const count = details.voxels.length.toLocaleString("en");
    return holder.append(html("p", { class: "quiet" }, `The page holds the response and series of the ${count} most responsive voxels, and this is not one of them.`));
  }
  const { conditions, lags, unit } = details;
  const part = (values, index, n) => values.subarray(index * n, (index + 1) * n);
  const [, n] = details.shape;
  const sum = (values, index, power) => lags.map((_, lag) => {
    const own = part(values, rank * conditions.length + index, n);
    return part(details.curves, lag, n).reduce((total, weight, k) => total + (weight * own[k]) ** power, 0);
  });
  const style = lags.length > 30 ? "line" : "both";
  const panels = conditions.map((title, index) => ({
    traces: [{ label: "", x: lags, y: sum(details.coefficients, index, 1), error: sum(details.errors, index, 2).map(Math.sqrt), style }],
    title, level: 0, x_label: "Time from onset (s)", y_label: capital(unit),
  }));
  const assumed = n === 1 && lags.length > 1 ? " Its shape is assumed, and only its height is fitted." : "";
  const [responses, course] = [html("div", { class: "responses" }), html("div", { class: "series" })];
  holder.append(html("div", { class: "quiet" }, `Response to each condition, ± 1 ${details.error_name}.${assumed}`), responses, course);
  const columns = Math.ceil(panels.length / Math.ceil(panels.length / 5));
  drawPlot({ panels, columns, share_y: true, height: 125 }, responses);
  drawSeries(details, rank, course);
}

// A long series is shown a stretch at a time. The stretch stays when another voxel is clicked.
function drawSeries(details, rank, holder) {
  const n = details.milliseconds.length;
  const length = n > 400 ? 300 : n;
  const slider = html("input", { type: "range", min: 0, max: n - length, value: details.start ?? 0 });
  const chart = html("div");
  slider.oninput = () => {
    const start = (details.start = Number(slider.value));
    const x = Array.from(details.milliseconds.subarray(start, start + length), (value) => (value | 0) / 1000); // Signed.
    const value = (level) => (level === 255 ? NaN : details.lowest[rank] + level * details.step[rank]);
    const stretch = (levels) => Array.from(levels.subarray(rank * n + start, rank * n + start + length), value);
    const traces = [
      { label: "Data, less drift and confounds", x, y: stretch(details.series), colour: GREY, width: 1 },
      { label: "Fit", x, y: stretch(details.fitted), colour: PALETTE[1], width: 1.5 },
    ];
    const breaks = details.run_starts.filter((volume) => volume > start && volume < start + length).map((volume) => x[volume - start]);
    const x_label = details.run_starts.length > 1 ? "Time, runs end to end (s)" : "Time (s)";
    chart.replaceChildren();
    drawPlot({ panels: [{ traces, breaks, x_label, y_label: capital(details.unit) }], columns: 1, height: 150 }, chart);
  };
  fill(holder, {}, [chart, length < n && html("div", { class: "controls" }, html("label", {}, "Move along the series", slider))]);
  slider.oninput();
}

async function drawViewer(viewer, holder) {
  const space = SPACES[viewer.layers[0].space];
  const details = await openDetails(viewer.details);
  const tables = [...holder.parentNode.querySelectorAll(".table")];
  const [settings, text, note, below] = ["controls", "readout", "quiet", "details"].map((name) => html("div", { class: name }));
  let [layer, voxel] = [null, null];
  const pick = (picked) => {
    view.show(layer, (voxel = picked));
    text.hidden = !space.underlay && layer.colours === "outline";
    text.replaceChildren(html("strong", {}, view.name(voxel)), `: ${readout(layer, voxel)}`);
    below.replaceChildren();
    if (details) drawDetails(details, voxel, below);
    else if (details === null) below.append(html("p", { class: "quiet" }, "This page had no room for the responses and series of this fit."));
  };
  const view = space.underlay
    ? new GridView(space, await unpack(space.underlay), holder.clientWidth, pick)
    : new ListView(space, space.numbers && (await unpack(space.numbers)), holder.clientWidth, pick);
  const menu = html("select", {}, viewer.layers.map(({ title }) => html("option", {}, title)));
  const [{ title }] = viewer.layers;
  const chooser = viewer.layers.length > 1 ? html("label", {}, "Show", menu) : title && html("strong", {}, title);
  const choose = async () => {
    const index = menu.selectedIndex;
    delete holder.dataset.layer;
    const opened = await openLayer(viewer.layers[index]);
    if (index !== menu.selectedIndex) return;
    layer = opened;
    const scale = space.underlay && layer.colours !== "outline" && layer.peak !== null && colourScale(layer.ramp, layer.limits, layer.unit);
    settings.replaceChildren(...[chooser, thresholdControl(layer, () => view.show(layer, voxel)), scale].filter(Boolean));
    const pale = space.names && layer.statistics && !layer.voxels.every(layer.passes) ? "Pale bars do not pass." : "";
    note.textContent = `${layer.caption} ${layer.voxels.some(layer.passes) ? pale : "Nothing passes."}`;
    tables.forEach((table, place) => (table.hidden = place !== index));
    const peaked = layer.statistics || layer.colours === "signed";
    pick((peaked ? layer.peak : null) ?? voxel ?? details?.voxels[0] ?? view.middle(layer.voxels));
    holder.dataset.layer = index;
  };
  menu.onchange = () => choose().then(() => menu.focus());
  for (const row of holder.parentNode.querySelectorAll("tr[data-voxel]")) row.onclick = () => pick(Number(row.dataset.voxel));
  fill(holder, { class: "drawing viewer" }, [settings, note, view.node, text, below]);
  await choose();
}
