// Risk as ladders: a block for each kind of risk, a row for each currency or name, and a column for each tenor.
const LADDER_ROWS = 8, MOST_BARS = 60, NO_RISK = 0.005;
const unfolded = new Set();

// Risk is sent as the quotes' positions, their sensitivities, and any standard errors.
const rungsOf = ([positions, amounts, errors] = [[], []]) => positions.map(
  (position, n) => ({quote: quotes[position], amount: amounts[n], error: errors?.[n] ?? null}));
const net = rungs => sum(rungs.map(rung => rung.quote.sign * rung.amount));
const gross = rungs => sum(rungs.map(rung => Math.abs(rung.amount)));

function grouped(items, key) {
  const groups = new Map();
  for (const item of items) groups.get(key(item))?.push(item) ?? groups.set(key(item), [item]);
  return groups;
}

// Each ladder that has any risk, with its rows, the largest first.
function laddersOf(rungs) {
  const groups = grouped(rungs, rung => rung.quote.ladder);
  return Object.entries(data.ladders).map(([name, shift]) => {
    const rows = [...grouped(groups.get(name) ?? [], rung => rung.quote.row)]
      .map(([row, own]) => ({name: row, key: `${name}: ${row}`, shift, rungs: own, gross: gross(own)}))
      .filter(row => row.gross >= NO_RISK).sort((a, b) => b.gross - a.gross);
    return {name, shift, rows};
  }).filter(ladder => ladder.rows.length);
}

function riskOf(metric, set) {
  const {total, kva} = data.risk;
  if (metric in LEFT) return +set === book ? rungsOf(LEFT[metric].risk) : [];
  if (metric !== "total-kva") return rungsOf(data.risk[metric]?.[set]);
  if (!total?.[set] || (!kva?.[set] && data.value[set][metrics.indexOf("kva")])) return [];
  const less = rungsOf(kva?.[set]).map(({quote, amount}) => ({quote, amount: -amount}));
  return [...grouped([...rungsOf(total[set]), ...less], rung => rung.quote)]
    .map(([quote, both]) => ({quote, amount: sum(both.map(rung => rung.amount)), error: null}));
}

const LEFT = {
  "after tickets": {name: "Left by the tickets", risk: data.tickets.after},
  "after hedges": {name: "Left by the exact hedges", risk: data.unhedged},
};
const chosenLadders = () => laddersOf(riskOf(byId("metric").value, byId("set").value));

const inTenor = (rungs, tenor) => rungs.filter(rung => rung.quote.tenor === tenor);
const largestCell = (ladder, tenors) => ladder.rows.reduce(
  (most, row) => Math.max(most, ...tenors.map(tenor => Math.abs(net(inTenor(row.rungs, tenor))))), NO_RISK);
const rowName = row => row.name === data.bank ? `${short(row.name, 24)} (own)` : short(row.name, 30);

// `darkest` is the amount that has the deepest shade.
function ladderBody(ladder, tenors, format, darkest) {
  function line(className, head, rungs) {
    const cells = tenors.map(tenor => {
      const own = inTenor(rungs, tenor), amount = net(own);
      const made = element("td", {className: "number"}, own.length ? format(amount) : "");
      if (!className) made.style.background = `rgb(${amount > 0 ? "31 111 178" : "217 130 43"} / ${0.4 * Math.abs(amount) / darkest})`;
      return made;
    });
    return element("tr", {className}, element("th", {scope: "row"}, head), ...cells, element("td", {className: "number"}, format(net(rungs))));
  }

  function pick(row) {
    byId("curve").value = row.key;
    drawQuotes();
    byId("by-quote").scrollIntoView();
  }

  function unfold() {
    unfolded.add(ladder.name);
    drawRisk();
  }

  const {rows} = ladder, count = unfolded.has(ladder.name) || rows.length <= LADDER_ROWS + 1 ? rows.length : LADDER_ROWS;
  const rest = rows.slice(count), unit = element("small", {}, ` ${run.currency} per ${ladder.shift}`);
  const heads = [...tenors.map(tenor => data.tenors[tenor]), "All"].map(text => element("th", {className: "number", scope: "col"}, text));
  return element("tbody", {},
    element("tr", {className: "head"}, element("th", tenors.length ? {} : {colSpan: 2}, ladder.name, unit), ...tenors.length ? heads : []),
    ...rows.slice(0, count).map(row => line("", element("button", {onclick: () => pick(row), title: row.name}, rowName(row)), row.rungs)),
    rest.length ? line("rest", element("button", {onclick: unfold}, `${whole(rest.length)} more`), rest.flatMap(row => row.rungs)) : "",
    rows.length > 1 ? line("sum", "All", rows.flatMap(row => row.rungs)) : "");
}

function drawRisk() {
  const ladders = chosenLadders(), rows = ladders.flatMap(ladder => ladder.rows), rungs = rows.flatMap(row => row.rungs);
  const used = new Set(rungs.map(rung => rung.quote.tenor)), tenors = [...data.tenors.keys()].filter(tenor => used.has(tenor));
  const hasTenors = ladder => ladder.rows[0].rungs[0].quote.tenor !== null, format = moneyLike(rungs.map(rung => rung.amount));
  // Each ladder is shaded against its own largest cell, unless that is small beside another ladder's.
  const faintest = Math.max(...ladders.map(ladder => largestCell(ladder, tenors))) / 10;
  byId("risk-title").textContent = `Risk of ${setName(byId("set").value)}`;
  byId("by-tenor").replaceChildren(...ladders.filter(hasTenors).map(
    ladder => ladderBody(ladder, tenors, format, Math.max(faintest, largestCell(ladder, tenors)))));
  byId("no-tenor").replaceChildren(...ladders.filter(ladder => !hasTenors(ladder)).map(
    ladder => element("table", {}, ladderBody(ladder, [], format))));
  [byId("no-risk").hidden, byId("some-risk").hidden] = [rows.length > 0, !rows.length];
  options("curve", rows.map(row => [row.key, row.key]));
  if (rows.length) drawQuotes();
}

const byTerm = (a, b) => a.years - b.years || a.term.localeCompare(b.term, "en", {numeric: true});
const termOf = quote => label(short(quote.term || quote.curve));
const termAxis = (text, shown) => axis(text, {type: "category", categoryarray: [...new Set([...shown].sort(byTerm).map(termOf))]});

function drawQuotes() {
  const row = chosenLadders().flatMap(ladder => ladder.rows).find(one => one.key === byId("curve").value);
  const rungs = [...row.rungs].sort((a, b) => byTerm(a.quote, b.quote)), hasErrors = rungs.some(rung => rung.error !== null);
  const largest = new Set([...rungs].sort((a, b) => Math.abs(b.amount) - Math.abs(a.amount)).slice(0, MOST_BARS));
  const drawn = rungs.filter(rung => largest.has(rung)), {years, ladder} = rungs[0].quote;
  const along = years === null ? "Quote" : ladder.endsWith("volatility") ? "Option's expiry" : "Tenor";
  chart("ladder", [...grouped(drawn, rung => rung.quote.curve)].map(([curve, own]) => ({
    type: "bar", name: label(short(curve)), x: own.map(rung => termOf(rung.quote)), y: own.map(rung => rung.quote.sign * rung.amount),
    error_y: {visible: hasErrors, array: own.map(rung => rung.error), color: "#1c2733", thickness: 1, width: 2},
  })), {
    xaxis: termAxis(along + (drawn.length < rungs.length ? ` (the ${MOST_BARS} largest)` : ""), drawn.map(rung => rung.quote)),
    yaxis: amountAxis(`Sensitivity (${run.currency} per ${row.shift})`, {hoverformat: ",.2f"}),
  });
  table("quote-table", [
    {name: "Quote"}, levelColumn("Level"), moneyColumn(`${run.currency} per ${row.shift}`, rungs.map(rung => rung.amount)),
    ...hasErrors ? [{name: "±", format: money}] : [],
  ], rungs.map(({quote, amount, error}) => [quote.id, quote.value, quote.sign * amount, error]), {pageRows: 10});
}

function showRisk(metric) {
  [byId("set").value, byId("metric").value] = [book, metric];
  drawSet();
}
