// Figures are drawn when their step is open, so a large sweep costs nothing until it is read.

const SPACES = JSON.parse(document.getElementById("spaces").textContent);
const DRAW = { Plot: drawPlot, Matrix: drawMatrix, Cine: drawCine, Viewer: drawViewer };

async function drawFigure(figure) {
  figure.dataset.state = "drawing";
  const content = figure.querySelector("script");
  if (content) await DRAW[figure.dataset.kind](JSON.parse(content.textContent), figure.querySelector(".drawing"));
  figure.dataset.state = "drawn";
}

function drawOpen() {
  document.querySelectorAll("details[open] > figure:not([data-state])").forEach(drawFigure);
}

document.addEventListener("toggle", drawOpen, true);
drawOpen();
