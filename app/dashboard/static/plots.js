// Draws each [data-figure] with Plotly, which is fetched only when a page has one.
"use strict";

(() => {
  const AXIS = { gridcolor: "#eceef2", linecolor: "#b9bfc9", zeroline: false, zerolinecolor: "#556070", automargin: true, fixedrange: true };
  const CONFIG = { displayModeBar: false, responsive: true };
  let loading;

  function load() {
    loading ??= new Promise((resolve, reject) => {
      if (window.Plotly) return resolve();
      const script = Object.assign(document.createElement("script"), { onload: resolve, onerror: reject });
      script.src = document.body.dataset.plotly;
      document.head.append(script);
    });
    return loading;
  }

  function layoutOf(own) {
    const title = (text) => ({ text, font: { size: 13 }, standoff: 12 });
    return {
      font: { family: getComputedStyle(document.body).fontFamily, size: 13, color: "#3c4553" },
      margin: { l: 8, r: 12, t: 12, b: 8 },
      legend: { orientation: "h", x: 0, y: 1, yref: "container", yanchor: "top", traceorder: "normal", maxheight: 0.4 },
      hoverlabel: { namelength: -1 }, // cutting a name short would cut through its escapes
      paper_bgcolor: "#fff",
      plot_bgcolor: "#fff",
      ...own,
      xaxis: { ...AXIS, ...own.xaxis, showline: true, title: title(own.xaxis.title.text) },
      yaxis: { ...AXIS, ...own.yaxis, title: title(own.yaxis.title?.text ?? "") },
    };
  }

  async function draw(root) {
    const plots = [...root.querySelectorAll("[data-figure]")];
    if (!plots.length) return;
    await load();
    for (const plot of plots) {
      const { data, layout } = JSON.parse(plot.dataset.figure);
      await Plotly.newPlot(plot, data, layoutOf(layout), CONFIG);
      plot.dataset.ready = "";
    }
  }

  function fit(width) {
    for (const plot of document.querySelectorAll("[data-ready]")) Plotly.relayout(plot, { width, autosize: !width });
  }

  document.documentElement.classList.add("drawn");
  document.addEventListener("mixwell:added", (event) => draw(event.target));
  document.addEventListener("mixwell:removing", (event) => {
    for (const plot of event.target.querySelectorAll("[data-ready]")) Plotly.purge(plot);
  });
  // Paper is narrower than most screens, and printing sends no resize event.
  addEventListener("beforeprint", () => fit(680));
  addEventListener("afterprint", () => fit(null));
  draw(document);
})();
