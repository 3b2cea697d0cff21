// Draws what series.py has put in the page. Time comes in samples.
"use strict";
(() => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const { clock, marks, colours, channels, incidents } = data;
  const rows = [...document.querySelectorAll("#incidents tbody tr")];
  const CONFIG = { responsive: true, displaylogo: false, doubleClick: "autosize",
                   modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]] };
  const PRINTED = 680;  // The pixels between the margins of A4 or Letter.
  const LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" };

  // Plotly reads some HTML in any text.
  const inert = (text) => text.replace(/[&<>]/g, (c) => `&#${c.charCodeAt(0)};`);
  const short = (text) => inert(text.length > 40 ? text.slice(0, 39) + "\u2026" : text);
  const sentence = (k) => rows[k].cells[3].textContent;

  // Dates go to Plotly as text, which it does not move to the reader's time zone.
  function time(row) {
    const [first, start] = clock.set.findLast(([at]) => at <= row) ?? clock.set[0];
    const t = start + (row - first) * clock.step;
    return clock.dated ? new Date(t).toISOString().slice(0, -1) : t;
  }

  const timeAxis = (first, last) => ({
    type: clock.dated ? "date" : "linear", range: [time(first), time(last)], zeroline: false,
    title: { text: clock.dated ? "" : "time" }, automargin: true, gridcolor: "#eee",
  });

  function points({ packed, level }) {
    const bytes = Uint8Array.from(atob(packed), (c) => c.charCodeAt(0));
    const view = new DataView(bytes.buffer), count = bytes.length / 8;
    return Array.from({ length: count }, (_, k) =>
      [view.getUint32(4 * k, true), level + view.getFloat32(4 * (count + k), true)]);
  }

  const curve = (some, shift = 0) => ({
    x: some.map(([row]) => time(row)), mode: "lines", yhoverformat: ".5~g",
    y: some.map(([, value]) => (Number.isNaN(value) ? null : value + shift)),
  });

  function drawTimeline() {
    const shown = channels.map((_, j) => j)
      .filter((j) => j < data.sensors || incidents.some((each) => each.rows.includes(j)));
    const bars = Object.fromEntries(Object.keys(marks).map((key) => [key, []]));
    for (const key of ["undecided", "unchecked"])
      data[key].forEach((spans, j) => spans.forEach((span) => bars[key].push({ j, span })));
    incidents.forEach(({ cause, rows, span }, k) => rows.forEach((j) => bars[cause].push({ j, span, k })));
    const traces = Object.keys(marks).reverse().filter((key) => bars[key].length).map((key) => ({
      type: "bar", orientation: "h", name: marks[key].name, width: 0.8,
      y: bars[key].map(({ j }) => shown.indexOf(j)),
      base: bars[key].map(({ span }) => time(span[0])),
      x: bars[key].map(({ span }) => clock.step * (span[1] - span[0])),
      customdata: bars[key].map(({ k }) => k ?? -1),
      hovertext: bars[key].map(({ j, k }) =>
        inert(k >= 0 ? sentence(k) : `${channels[j].label}: ${marks[key].name}`)),
      hoverinfo: "text",
      marker: { color: marks[key].colour, pattern: { shape: marks[key].hatch, fillmode: "overlay",
                                                     fgcolor: "#fff", size: 7, solidity: 0.25 } },
    }));
    // A bar is as long as its incident. A brief one also has a mark that can be seen and clicked.
    const brief = Object.keys(marks).flatMap((key) => bars[key].map((bar) => ({ ...bar, key })))
      .filter(({ span, k }) => k >= 0 && span[1] - span[0] < data.samples / 200);
    traces.push({
      mode: "markers", showlegend: false, hoverinfo: "text", cliponaxis: false,
      x: brief.map(({ span }) => time((span[0] + span[1]) / 2)), y: brief.map(({ j }) => shown.indexOf(j)),
      customdata: brief.map(({ k }) => k), hovertext: brief.map(({ k }) => inert(sentence(k))),
      marker: { symbol: "diamond-tall", size: 9, color: brief.map(({ key }) => marks[key].colour) },
    });
    const layout = {
      height: 90 + 19 * shown.length, barmode: "overlay", margin: { t: 30, r: 10, b: 30 },
      showlegend: true, legend: { ...LEGEND, traceorder: "reversed" }, hovermode: "closest",
      xaxis: timeAxis(0, data.samples),
      yaxis: { range: [shown.length - 0.5, -0.5], fixedrange: true, automargin: true, zeroline: false,
               showgrid: true, gridcolor: "#eee", tickvals: shown.map((_, row) => row),
               ticktext: shown.map((j) => short(channels[j].label) + " ") },
    };
    Plotly.newPlot("timeline", traces, layout, { ...CONFIG, doubleClick: "reset" }).then((plot) =>
      plot.on("plotly_click", ({ points: [{ customdata: k, y }] }) =>
        (k >= 0 ? showIncident(k) : showChannel(shown[y]), reveal())));
  }

  // A channel over the whole log, with more points and an estimate around the given incidents.
  function panel(channel, own, yaxis, isFirst) {
    let readings = points(channels[channel]);
    const below = [], above = [], isInput = channel >= data.sensors;
    for (const [incident, { reading, estimate, band }] of own) {
      const [first, last] = incident.view, close = points(reading);
      readings = [...readings.filter(([row]) => row < first || row > last), ...close];
      if (estimate) {
        const expected = points(estimate).filter(([, value]) => !Number.isNaN(value));
        const [upper, lower] = [curve(expected, band), curve(expected.reverse(), -band)];
        below.push({ x: [...upper.x, ...lower.x], y: [...upper.y, ...lower.y], mode: "none", fill: "toself",
                     fillcolor: colours.estimate + "30", hoverinfo: "skip", name: "its usual error" });
        above.push({ ...curve(points(estimate)), name: isInput ? "what the sensors say it did" : "estimate",
                     line: { color: colours.estimate, width: 1.6, dash: "4px,2px" } });
      }
      if (incident.cause === "sensor" || incident.cause === "input") {
        const wrong = close.filter(([row]) => row >= incident.span[0] && row < incident.span[1]);
        above.push({ ...curve(wrong), mode: wrong.length > 40 ? "lines" : "lines+markers", name: "at fault",
                     line: { color: marks[incident.cause].colour, width: 2 }, marker: { symbol: "x" } });
      }
    }
    readings.sort((a, b) => a[0] - b[0]);
    const reading = { ...curve(readings), name: isInput ? "as logged" : "reading",
                      line: { color: colours.reading, width: 1.1 } };
    return [...below, reading, ...above].map((trace, k, all) => ({
      ...trace, yaxis, legendgroup: trace.name,
      showlegend: isFirst && all.findIndex(({ name }) => name === trace.name) === k,
    }));
  }

  function drawDetail(panels, marked, view, caption) {
    byId("caption").textContent = caption;
    const share = 1 / panels.length, traces = [];
    const layout = {
      height: 110 + 210 * panels.length, margin: { t: 55, r: 10, b: 30 }, showlegend: true,
      legend: { ...LEGEND, yref: "container", yanchor: "top" },
      hovermode: "x", annotations: [], xaxis: { ...timeAxis(...view), anchor: "free", position: 0 },
      shapes: marked.map(({ cause, span }) => ({
        type: "rect", yref: "paper", y0: 0, y1: 1, x0: time(span[0] - 0.5), x1: time(span[1] - 0.5),
        fillcolor: marks[cause].colour + "12", layer: "below",
        line: { color: marks[cause].colour, width: 1, dash: "dot" },
      })),
    };
    panels.forEach(([channel, own], k) => {
      const number = k ? k + 1 : "", top = 1 - k * share;
      traces.push(...panel(channel, own, `y${number}`, !k));
      layout[`yaxis${number}`] = { domain: [top - share + (k < panels.length - 1) * 0.14 * share, top],
                                   automargin: true, zeroline: false, gridcolor: "#eee" };
      layout.annotations.push({ text: `<b>${short(channels[channel].label)}</b>`, showarrow: false, x: 0, y: top,
                                xref: "paper", yref: "paper", xanchor: "left", yanchor: "bottom" });
      // What lies outside the view must not set the scale.
      const [from, to] = view.map(time);
      const seen = traces.filter(({ yaxis }) => yaxis === `y${number}`)
        .flatMap(({ x, y }) => y.filter((value, i) => value !== null && x[i] >= from && x[i] <= to));
      const [low, high] = [Math.min, Math.max].map((pick) => seen.reduce((a, b) => pick(a, b), seen[0]));
      if (high > low) layout[`yaxis${number}`].range = [low - (high - low) / 15, high + (high - low) / 15];
    });
    Plotly.newPlot("detail", traces, layout, CONFIG);
  }

  function select(k, channel) {
    rows.forEach((row, i) => (i === k ? row.setAttribute("aria-current", "true") : row.removeAttribute("aria-current")));
    byId("channel").value = channel;
  }

  function showIncident(k) {
    const incident = incidents[k], [from, until] = rows[k].cells;
    select(k, "");
    drawDetail(incident.panels.map((own) => [own.channel, [[incident, own]]]), [incident], incident.view,
               `${from.textContent} to ${until.textContent}: ${sentence(k)}. ${rows[k].title}`);
  }

  function showChannel(channel) {
    const own = incidents.flatMap((incident) =>
      incident.panels.filter((each) => each.channel === channel).map((each) => [incident, each]));
    select(-1, channel);
    drawDetail([[channel, own]], own.map(([incident]) => incident), [0, data.samples - 1], "");
  }

  const reveal = () => byId("detail").scrollIntoView({ block: "nearest" });

  function sortBy(header) {
    const rising = header.getAttribute("aria-sort") !== "ascending";
    const key = (row) => row.cells[header.cellIndex].dataset.key;
    for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", rising ? "ascending" : "descending");
    const order = (a, b) => (isNaN(key(a) - key(b)) ? key(a).localeCompare(key(b)) : key(a) - key(b));
    rows[0].parentNode.append(...[...rows].sort((a, b) => (rising ? 1 : -1) * order(a, b)));
  }

  rows.forEach((row, k) => {
    row.onclick = () => (showIncident(k), reveal());
    row.onkeydown = (event) => event.key === "Enter" && row.click();
  });
  for (const header of document.querySelectorAll("#incidents th")) header.onclick = () => sortBy(header);
  byId("channel").append(...channels.map(({ label }, j) => new Option(label, j)));
  byId("channel").onchange = ({ target }) => target.value && showChannel(Number(target.value));
  // Paper is narrower than a screen, and cannot be unfolded.
  const fit = (width) => ["timeline", "detail"].forEach((id) => Plotly.relayout(id, { width, autosize: !width }));
  window.onbeforeprint = () => {
    for (const folded of document.querySelectorAll("details")) folded.open = true;
    fit(PRINTED);
  };
  window.onafterprint = () => fit(null);
  drawTimeline();
  if (incidents.length) showIncident(0);
  else showChannel(0);
})();
