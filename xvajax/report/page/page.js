// The adjustments, the sections that only some runs have, and the order in which the page is drawn.
const shownMetrics = metrics.flatMap((name, m) => name.startsWith("kva_") ? [] : m);

function drawSet() {
  const n = byId("set").value, {epe, ene, pfe} = data.exposure, format = moneyLike(data.value[n]);
  byId("adjustment-title").textContent = `Adjustments of ${setName(n)}, in ${run.currency}`;
  byId("exposure-title").textContent = `Exposure of ${setName(n)}`;
  byId("figures").replaceChildren(...shownMetrics.map(m => {
    const made = card("", metricName(metrics[m]), format(data.value[n][m]), `± ${money(data.std_error[n][m])}`);
    made.dataset.metric = metrics[m];
    return made;
  }));
  const line = (name, y, color, more) => ({name, x: data.dates, y, mode: "lines", line: {color}, ...more});
  chart("exposure", [
    line("EPE", epe[n], BLUE, {fill: "tozeroy"}),
    line("ENE", ene[n].map(value => -value), ORANGE, {fill: "tozeroy"}),
    line(`PFE at ${digits(4)(100 * data.simulation.pfe_quantile)}%`, pfe[n], GREY),
  ], {hovermode: "x unified", xaxis: axis("Date"), yaxis: amountAxis(`Exposure (${run.currency})`)});
  drawRisk();
}

function drawSets() {
  function pick(row) {
    byId("set").value = row.at(-1);
    drawSet();
    byId("adjustments").scrollIntoView();
  }
  const format = moneyLike(data.value[book]);
  const columns = [{name: "Netting set", pick}, {name: "Counterparty"},
    ...shownMetrics.map(m => ({name: metricName(metrics[m]), format, hint: row => `± ${money(data.std_error[row.at(-1)][m])}`})),
    {name: "±", format}];
  const row = (name, n) => [name, data.counterparties[n], ...shownMetrics.map(m => data.value[n][m]), data.std_error[n].at(-1), n];
  byId("set-title").textContent = `${counted(book, "netting set")}, in ${run.currency}`;
  table("set-table", columns, sets.slice(0, book).map(row), {sortBy: columns.length - 2});
}

function drawWarnings() {
  if (!data.warnings.length) return drop("warnings");
  byId("warning-title").textContent = counted(data.warnings.length, "warning");
  table("warning-table", [{name: "Warning"}, {name: "Place"}, {name: "Message"}], data.warnings, {pageRows: 3});
}

function drawBreaks() {
  if (!data.breaks.length) return drop("breaks");
  byId("break-note").textContent = `A break is the booked value less the model's. The net is ${money(sum(data.breaks.map(row => row[4])))} ${run.currency}, ` +
    `on ${counted(data.breaks.length, "trade")}. Exposure starts from the ${data.shifted ? "booked" : "model"} values.`;
  const format = moneyLike(data.breaks.flatMap(row => row.slice(2)));
  byId("break-title").textContent = `Breaks from booked values, in ${run.currency}`;
  table("break-table", [{name: "Trade"}, {name: "Netting set"},
    ...["Booked", "Model", "Break", "±"].map(name => ({name, format}))], data.breaks, {sortBy: 4});
}

function drawStudy(name) {
  if (!data.studies[name]) return drop(name);
  const {figures, dates: x, profiles: {economic_capital, ...costs}} = data.studies[name];
  chart(`${name}-chart`, [
    ...Object.entries(costs).map(([metric, y]) => ({name: metricName(metric), x, y, mode: "lines"})),
    {name: "Economic capital", x, y: economic_capital, mode: "lines", yaxis: "y2", line: {color: GREY, dash: "dot"}},
  ], {
    hovermode: "x unified", xaxis: axis("Date"), yaxis: amountAxis(`Adjustment (${run.currency})`, {rangemode: "tozero"}),
    yaxis2: amountAxis(`Economic capital (${run.currency})`, {overlaying: "y", side: "right", showgrid: false, tickmode: "auto", rangemode: "tozero"}),
  });
  table(`${name}-table`, [{name: "Metric"}, moneyColumn(`Value, ${run.currency}`, figures.map(row => row[1])), {name: "±", format: money}],
    figures.map(([metric, ...amounts]) => [metricName(metric), ...amounts]));
}

function chooseSet() {
  const isInView = id => byId(id).getBoundingClientRect().top < innerHeight / 2 && byId(id).getBoundingClientRect().bottom > innerHeight / 3;
  drawSet();
  if (!["adjustments", "risk"].some(isInView)) byId("adjustments").scrollIntoView();
}

const {paths, sequence, seed} = data.simulation;
const riskMetrics = new Set([...metrics, ...data.in_total.includes("kva") ? ["total-kva"] : [], ...Object.keys(data.risk)]);
document.title = `xvajax report, ${run.as_of}`;
byId("headline").textContent = [
  run.as_of, `${counted(data.trades, "trade")} worth ${money(data.npv)} ${run.currency}`, counted(book, "netting set"),
  `adjustments of ${money(data.value[book].at(-1))} ${run.currency}`,
].join(" · ");
byId("in-total").textContent = `The total is ${metrics.filter(name => data.in_total.includes(name)).map(metricName).join(" + ")}.`;
byId("simulation").textContent = `${counted(quotes.length, "quote")} · ${counted(paths, `${sequence} path`)}, seed ${seed}`;
options("set", [[book, sets[book]], ...sets.slice(0, book).map((name, n) => [n, name])]);
options("metric", [...[...riskMetrics].map(name => [name, metricName(name)]),
  ...Object.entries(LEFT).map(([key, {name}]) => [key, name])]);
byId("metric").value = data.hedged.tickets;
byId("set").onchange = chooseSet;
byId("metric").onchange = drawRisk;
byId("curve").onchange = drawQuotes;
drawWarnings();
drawTickets();
drawSet();
drawSets();
drawBreaks();
drawHedges();
["balance_sheet", "clearing"].forEach(drawStudy);
drawFit();
table("input-table", [{name: "Input"}, {name: "SHA-256"}], [["The job as a whole", run.job], ...Object.entries(run.inputs)]);
table("version-table", [{name: "Library"}, {name: "Version"}], [["xvajax", run.xvajax], ...Object.entries(run.libraries)]);
document.body.dataset.ready = "true";
