// Views of a space, which show a layer and report clicks. A grid has the fields of `Upright` in packing.py.

const SIDES = [["P", "A"], ["L", "R"], ["L", "R"]];
const inPlane = (normal) => range(3).filter((axis) => axis !== normal);

// Pixels per mm, for one pane per normal in a row.
function paneZoom(grid, width, height, gap = 44) {
  const mm = (axis) => grid.shape[axis] * grid.mm[axis];
  const across = grid.normals.reduce((sum, normal) => sum + mm(inPlane(normal)[0]), 0);
  return Math.min((width - gap * grid.normals.length) / across, height / Math.max(...grid.normals.map((normal) => mm(inPlane(normal)[1]))));
}

function makePane(grid, normal, zoom) {
  const [across, up] = inPlane(normal);
  const [columns, rows] = [grid.shape[across], grid.shape[up]];
  const size = `width:${Math.floor(columns * grid.mm[across] * zoom)}px;height:${Math.ceil(rows * grid.mm[up] * zoom)}px`;
  const canvas = html("canvas", { style: size });
  const sides = ["left", "right"].map((side, index) => html("span", { class: side }, SIDES[normal][index]));
  return { node: html("div", { class: "pane", "data-normal": normal }, canvas, sides), canvas, columns, rows, across, up, normal };
}

class GridView {
  constructor(grid, underlay, width, pick) {
    Object.assign(this, { grid, underlay });
    const zoom = paneZoom(grid, width - 12, grid.normals.length > 1 ? 270 : 340);
    const main = grid.normals.map((normal) => makePane(grid, normal, zoom));
    const [low, high] = this.extent();
    const count = grid.normals.length > 1 ? Math.min(high - low + 1, 9) : 0;
    const small = paneZoom({ ...grid, normals: [2] }, (width - 44) / 9, 130, 4);
    const strip = range(count).map((index) => ({ ...makePane(grid, 2, small), slice: low + Math.floor(((index + 0.5) * (high - low + 1)) / count) }));
    this.panes = [...main, ...strip];
    for (const pane of this.panes) {
      pane.node.append((pane.place = html("span", { class: "place" })));
      if (pane.slice === undefined) pane.node.append((pane.cursor = html("span", { class: "cursor" })));
      pane.canvas.onpointerdown = pane.canvas.onpointermove = (event) => event.buttons === 1 && pick(this.under(pane, event));
    }
    const row = (panes, kind) => panes.length > 0 && html("div", { class: `slices ${kind}` }, panes.map((pane) => pane.node));
    this.node = html("div", { tabindex: 0, "aria-label": "Slices. The arrow and page keys move the cursor." }, row(main, "main"), row(strip, "strip"));
    this.node.onkeydown = (event) => {
      const key = ["ArrowLeft", "ArrowRight", "ArrowDown", "ArrowUp", "PageDown", "PageUp"].indexOf(event.key);
      if (key < 0) return;
      event.preventDefault();
      pick(this.flat(this.at.with(key >> 1, clamp(this.at[key >> 1] + (key % 2 ? 1 : -1), 0, grid.shape[key >> 1] - 1))));
    };
  }

  flat(at) {
    return at.reduce((index, value, axis) => index + value * this.grid.strides[axis], this.grid.offset);
  }

  place(voxel, axis) {
    const [stride, n] = [this.grid.strides[axis], this.grid.shape[axis]];
    const stored = Math.floor(voxel / Math.abs(stride)) % n;
    return stride > 0 ? stored : n - 1 - stored;
  }

  upright(voxel) {
    return range(3).map((axis) => this.place(voxel, axis));
  }

  world(voxel) {
    const [i, j, k] = unravel(voxel, this.grid.stored);
    return this.grid.affine.map(([a, b, c, d]) => format(Math.round(10 * (a * i + b * j + c * k + d)) / 10, 6));
  }

  // Of these voxels, the one nearest the centre of them all.
  middle(voxels) {
    const places = voxels.filter((_, index) => index % Math.ceil(voxels.length / 3000) === 0).map((voxel) => this.upright(voxel));
    const centre = range(3).map((axis) => places.reduce((sum, at) => sum + at[axis], 0) / places.length);
    const distance = (at) => Math.hypot(...at.map((value, axis) => (value - centre[axis]) * this.grid.mm[axis]));
    return this.flat(places.reduce((best, at) => (distance(at) < distance(best) ? at : best), places[0] ?? this.grid.shape.map((n) => n >> 1)));
  }

  // The lowest and highest slice that hold something to see.
  extent() {
    const counts = this.underlay.reduce((n, level, voxel) => (level > 64 && n[this.place(voxel, 2)]++, n), new Uint32Array(this.grid.shape[2]));
    const enough = (count) => count >= 0.1 * Math.max(...counts);
    return [counts.findIndex(enough), counts.findLastIndex(enough)];
  }

  name(voxel) {
    return `Voxel (${unravel(voxel, this.grid.stored).join(", ")}) at (${this.world(voxel).join(", ")}) mm`;
  }

  // The slice through a voxel. An oblique one has no single position, so it goes by its index in the file.
  sliceName(voxel, normal) {
    const lengths = this.grid.affine[normal].slice(0, 3).map(Math.abs);
    const most = Math.max(...lengths);
    if (lengths.filter((mm) => mm > 1e-3 * most).length === 1) return `${"xyz"[normal]} = ${this.world(voxel)[normal]} mm`;
    const n = this.grid.shape[normal];
    return `slice ${Math.floor(voxel / Math.abs(this.grid.strides[normal])) % n}`;
  }

  under(pane, event) {
    const box = pane.canvas.getBoundingClientRect();
    const cell = (share, n) => clamp(Math.floor(share * n), 0, n - 1);
    return this.flat(this.at
      .with(pane.normal, pane.slice ?? this.at[pane.normal])
      .with(pane.across, cell((event.clientX - box.left) / box.width, pane.columns))
      .with(pane.up, pane.rows - 1 - cell((event.clientY - box.top) / box.height, pane.rows)));
  }

  show(layer, voxel) {
    this.at = this.upright(voxel);
    const grey = colouring("grey", [0, layer.colours === "signed" || layer.statistics ? 330 : 256]);
    const colour = layer.colours === "outline" ? null : colouring(layer.ramp, layer.limits);
    for (const pane of this.panes) {
      const { columns, rows, across, up, normal } = pane;
      const at = this.at.with(normal, pane.slice ?? this.at[normal]);
      const corner = this.flat(at.with(across, 0).with(up, rows - 1));
      const index = (column, row) => corner + column * this.grid.strides[across] - row * this.grid.strides[up];
      const inside = (column, row) => column >= 0 && row >= 0 && column < columns && row < rows && layer.passes(index(column, row));
      const fine = colour ? 1 : 3; // An outline is a third of a voxel wide.
      paint(pane.canvas, columns * fine, rows * fine, (x, y) => {
        const filled = (dx, dy) => inside(Math.floor((x + dx) / fine), Math.floor((y + dy) / fine));
        const here = index(Math.floor(x / fine), Math.floor(y / fine));
        if (colour && filled(0, 0)) return colour(layer.numbers[here]);
        const edge = !colour && filled(0, 0) && !(filled(1, 0) && filled(-1, 0) && filled(0, 1) && filled(0, -1));
        return edge ? [255, 170, 0] : grey(this.underlay[here]);
      });
      pane.place.textContent = this.sliceName(corner, normal);
      const box = { left: at[across] / columns, bottom: at[up] / rows, width: 1 / columns, height: 1 / rows };
      for (const [side, share] of Object.entries(box)) pane.cursor?.style.setProperty(side, `${100 * share}%`);
    }
  }
}

// Regions as bars. A surface comes without its geometry, so its values stand in the order of the file.
class ListView {
  constructor(space, numbers, width, pick) {
    Object.assign(this, { space, numbers, width, pick, node: html("div") });
  }

  middle(voxels) {
    return voxels[0] ?? 0;
  }

  // As `place_name` in place_views.py.
  name(index) {
    const { names, structures, stored } = this.space;
    if (!structures) return names?.[index] ?? `Vertex ${index}`;
    const { name, surface } = structures.findLast(({ start }) => start <= index);
    return `${name}, ${surface ? `vertex ${this.numbers[index]}` : `voxel (${unravel(this.numbers[index], stored).join(", ")})`}`;
  }

  // Of a long list, one value that passes in each of 3,000 stretches: that with the largest statistic, or else the first.
  visible(layer) {
    const stretch = Math.ceil(this.space.size / 3000);
    const kept = new Map();
    for (const index of layer.voxels) {
      const key = Math.floor(index / stretch);
      const better = !kept.has(key) || (layer.statistics && layer.strength(index) > layer.strength(kept.get(key)));
      if (better && layer.passes(index)) kept.set(key, index);
    }
    return [...kept.values()];
  }

  show(layer, chosen) {
    const { names, size, structures } = this.space;
    if (layer.colours === "outline") {
      return this.node.replaceChildren(`${layer.voxels.length.toLocaleString("en")} of ${size.toLocaleString("en")} are inside.`);
    }
    const shown = names ? range(size) : this.visible(layer);
    const y = shown.map((index) => layer.numbers[index]);
    const traces = names ? [{ label: "", x: names, y, faint: true }] : [{ label: "", x: [0, ...shown, size - 1], y: [NaN, ...y, NaN], style: "points" }];
    const x_label = names ? "Region" : structures ? "Column of the file; lines part the structures" : "Vertex number";
    const breaks = structures?.slice(1).map(({ start }) => start);
    const panel = { traces, breaks, bars: Boolean(names), level: 0, x_label, y_label: capital(layer.unit) };
    const axes = drawPanel(panel, names ? Math.min(this.width, 240 + 60 * size) : this.width, 170, pens([panel]));
    const { root, area, px, py } = axes;
    const passed = shown.filter(layer.passes).map((x) => ({ x, y: layer.numbers[x], low: NaN, high: NaN }));
    if (names) drawTrace(axes, {}, passed, { colour: PALETTE[0] }, clamp((0.74 * area.width) / size, 1, 52));
    root.append(svg("path", { d: `M${px(chosen)} ${area.top + 7}l-5 -9h10z`, fill: PALETTE[1] }));
    root.classList.add("pick");
    root.onclick = (event) => {
      const box = root.getBoundingClientRect();
      const distance = (index) => Math.hypot(px(index) - event.clientX + box.left, names ? 0 : py(layer.numbers[index]) - event.clientY + box.top);
      if (shown.length) this.pick(shown.reduce((best, index) => (distance(index) < distance(best) ? index : best)));
    };
    this.node.replaceChildren(root);
  }
}
