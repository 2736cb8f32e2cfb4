// Tables align their numbers and sort by a click on a heading.

function sortKey(cell) {
  const text = (cell?.dataset.sort ?? cell?.textContent ?? "").trim();
  if (text === "" || text === "n/a") return null;
  // A number counts as one with a percent sign or an interval after it.
  const number = /^(-?[\d,]+(?:\.\d+)?(?:e[-+]\d+)?)(?:%|% \(.*\)| to .*)?$/.exec(text);
  return number ? Number(number[1].replaceAll(",", "")) : text;
}

function sortTable(table, heading) {
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const keyed = [...table.tBodies[0].rows].map((row) => [sortKey(row.cells[heading.cellIndex]), row]);
  keyed.sort(([a], [b]) => {
    if (a === null || b === null) return (a === null) - (b === null);
    const numbers = typeof a === "number" && typeof b === "number";
    return sign * (numbers ? a - b : String(a).localeCompare(String(b), "en", { numeric: true }));
  });
  table.tBodies[0].append(...keyed.map(([, row]) => row));
}

for (const table of document.querySelectorAll("table.sortable")) {
  for (const heading of table.tHead.rows[0].cells) {
    const cells = [...table.tBodies[0].rows].map((row) => row.cells[heading.cellIndex]);
    if (cells.every((cell) => typeof sortKey(cell) !== "string" && !cell?.dataset.sort)) {
      for (const cell of [heading, ...cells]) cell?.classList.add("number");
    }
    for (const cell of cells) if (cell?.textContent.length < 28) cell.classList.add("short");
    heading.tabIndex = 0;
    heading.onclick = () => sortTable(table, heading);
    heading.onkeydown = (event) => event.key === "Enter" && sortTable(table, heading);
  }
}
