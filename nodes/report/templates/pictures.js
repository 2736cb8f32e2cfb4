// Matrices and films, on canvases.

// The axis of `n` cells: by name, from `start` to `end` in its own units, or by count.
function cellAxis(n, names, start, end, length, down) {
  if (names.length) {
    const axis = nameAxis(names, length / 14);
    return down ? { ...axis, share: (index) => 1 - axis.share(index) } : axis;
  }
  const counted = start === undefined;
  if (counted) [start, end] = down ? [n - 0.5, -0.5] : [-0.5, n - 0.5];
  const { ticks } = numberAxis([start, end], Math.max(3, length / 70), { pad: 0, whole: counted });
  return { share: (value) => (value - start) / (end - start || 1), ticks };
}

async function drawMatrix(matrix, holder) {
  const values = await unpack(matrix.values);
  const [rows, columns] = matrix.values.shape;
  if (!values.length) return;
  const [low, high] = bounds(values) ?? [0, 1];
  const reach = Math.max(-low, high) || 1;
  const limits = matrix.limits.length ? matrix.limits : matrix.colours === "signed" ? [-reach, reach] : [low, high];
  const margin = 60 + LETTER * Math.min(longest(matrix.y_names), 36);
  const width = Math.floor(Math.min(holder.clientWidth, Math.max(420, margin + columns * 46)));
  const height = clamp(rows * 30, 130, matrix.y_names.length ? Math.max(300, Math.min(rows * 15, 560)) : 260);
  const [left, right, bottom, top] = matrix.extent ?? [];
  const x = cellAxis(columns, matrix.x_names, left, right, width - margin, false);
  const y = cellAxis(rows, matrix.y_names, bottom, top, height, true);
  const { root, area } = frame(x, y, width, height, { ...matrix, title: "" }, false);
  const colour = colouring(matrix.colours, limits);
  const cell = (column, row) => values[row * columns + column];
  // Where columns outnumber pixels, each pixel takes the most extreme, so that no event or spike is lost.
  const n = Math.min(columns, Math.floor(area.width));
  const extreme = (pixel, row) => {
    const [first, end] = [pixel, pixel + 1].map((edge) => row * columns + Math.floor((edge * columns) / n));
    return values.subarray(first, end).reduce((most, value) => (Math.abs(value) > Math.abs(most) ? value : most));
  };
  const canvas = paint(html("canvas"), n, rows, (pixel, row) => colour(extreme(pixel, row)));
  canvas.style.cssText = Object.entries(area).map(([name, pixels]) => `${name}:${pixels}px`).join(";");
  if (rows > height) canvas.style.imageRendering = "auto";
  canvas.onmousemove = ({ offsetX, offsetY }) => {
    const value = cell(Math.floor((offsetX / area.width) * columns), Math.floor((offsetY / height) * rows));
    canvas.title = Number.isFinite(value) ? `${format(value)} ${matrix.unit}` : "";
  };
  const scale = html("div", { class: "legend" }, colourScale(matrix.colours, limits, matrix.unit));
  holder.append(html("div", { class: "matrix" }, root, canvas), scale);
}

async function drawCine(cine, holder) {
  const levels = await unpack(cine.frames);
  const [, count, size] = cine.frames.shape;
  const zoom = paneZoom(cine, holder.clientWidth - 16, 220);
  const screens = [];
  const films = cine.films.map((name, film) => {
    let start = film * count * size;
    const panes = cine.normals.map((normal) => {
      const pane = makePane(cine, normal, zoom);
      screens.push([pane, start]);
      start += pane.columns * pane.rows;
      return pane.node;
    });
    return html("div", {}, html("div", {}, name), html("div", { class: "slices" }, panes));
  });
  const slider = html("input", { type: "range", min: 0, max: count - 1, value: 0, "aria-label": "Frame" });
  const [button, label] = [html("button", {}, "Play"), html("span")];
  const grey = colouring("grey", [0, 256]);
  const show = () => {
    label.textContent = cine.labels[slider.value];
    for (const [{ canvas, columns, rows }, start] of screens) {
      paint(canvas, columns, rows, (column, row) => grey(levels[start + slider.value * size + row * columns + column]));
    }
  };
  let timer = null;
  button.onclick = () => {
    timer = timer ? clearInterval(timer) : setInterval(() => show((slider.value = (+slider.value + 1) % count)), 120);
    button.textContent = timer ? "Pause" : "Play";
  };
  slider.oninput = show;
  holder.append(...films, html("div", { class: "controls" }, count > 1 && [button, slider], label));
  show();
}
