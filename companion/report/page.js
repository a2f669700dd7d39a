// Draws the figures, and keeps them on one stretch of time.
const figures = JSON.parse(document.getElementById("figures").textContent);
const plots = figures.map((_, index) => document.getElementById(`plot${index}`));
const timed = plots.filter((_, index) => figures[index].is_timed);
const wholeFlight = timed.length ? [...figures.find(each => each.is_timed).layout.xaxis.range] : [0, 1];
const wholeButton = document.getElementById("whole");
const aboveIndex = figures.findIndex(each => each.layout.yaxis?.scaleanchor);
const track = figures[aboveIndex]?.data.at(-1);
let shown = wholeFlight;

function showPeriod(period) {
  if (period[0] === shown[0] && period[1] === shown[1]) return;
  shown = period;
  const isWhole = period[0] <= wholeFlight[0] && period[1] >= wholeFlight[1];
  wholeButton.hidden = isWhole;
  timed.forEach(plot => Plotly.relayout(plot, {"xaxis.range": [...period]}));
  if (!track) return;
  const within = values => values.filter((_, at) => !isWhole && track.customdata[at] >= period[0] && track.customdata[at] <= period[1]);
  Plotly.restyle(plots[aboveIndex], {x: [within(track.x)], y: [within(track.y)]}, plots[aboveIndex].data.length - 2);
}

function markMoment(seconds) {
  const at = track ? track.customdata.findIndex(each => each !== null && each >= seconds) : -1;
  if (at >= 0) Plotly.restyle(plots[aboveIndex], {x: [[track.x[at]]], y: [[track.y[at]]]}, plots[aboveIndex].data.length - 1);
}

function followZoom(change) {
  if (change["xaxis.autorange"]) showPeriod(wholeFlight);
  else if (change["xaxis.range"]) showPeriod([...change["xaxis.range"]]);
  else if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) {
    showPeriod([change["xaxis.range[0]"] ?? shown[0], change["xaxis.range[1]"] ?? shown[1]]);
  }
}

if (track) {
  const first = {x: track.x.slice(0, 1), y: track.y.slice(0, 1)};
  figures[aboveIndex].data.push(
    {x: [], y: [], mode: "lines", line: {color: "rgba(198,40,40,.45)", width: 9}, showlegend: false, hoverinfo: "skip"},
    {...first, mode: "markers", marker: {color: "black", size: 9}, showlegend: false, hoverinfo: "skip"},
  );
}
// Plotly's toolbar offers links and uploads, and this page sends nothing.
const options = {responsive: true, displayModeBar: false, showTips: false};
Promise.all(figures.map((each, index) => Plotly.newPlot(plots[index], each.data, each.layout, options))).then(() => {
  for (const plot of timed) {
    plot.on("plotly_relayout", followZoom);
    plot.on("plotly_hover", event => markMoment(event.xvals?.[0] ?? event.points[0].x));
  }
  wholeButton.onclick = () => showPeriod(wholeFlight);
  for (const button of document.querySelectorAll("button[data-from]")) {
    button.onclick = () => {
      showPeriod([Number(button.dataset.from) - 3, Number(button.dataset.to) + 3]);
      markMoment(Number(button.dataset.from));
      (plots[aboveIndex] ?? timed[0])?.scrollIntoView();
    };
  }
  document.body.dataset.drawn = "yes";
});
