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
  if (metric !== "total-kva" || data.risk[metric]?.[set]) return rungsOf(data.risk[metric]?.[set]);
  if (!total?.[set] || (!kva?.[set] && data.value[set][metrics.indexOf("kva")])) return [];
  const less = rungsOf(kva?.[set]).map(({quote, amount}) => ({quote, amount: -amount}));
  return [...grouped([...rungsOf(total[set]), ...less], rung => rung.quote)]
    .map(([quote, both]) => ({quote, amount: sum(both.map(rung => rung.amount)), error: null}));
}

const LEFT = {
  "after tickets": {name: "Left by the tickets", risk: data.tickets?.after},
  "after hedges": {name: "Left by the exact hedges", risk: data.unhedged},
};
const chosenLadders = () => laddersOf(riskOf(byId("metric").value, byId("set").value));

function ladderBody(ladder, tenors) {
  const inTenor = (rungs, tenor) => rungs.filter(rung => rung.quote.tenor === tenor);
  const all = ladder.rows.flatMap(row => row.rungs), format = moneyLike(all.map(rung => rung.amount));
  const largest = ladder.rows.reduce((most, row) => Math.max(most, ...tenors.map(n => Math.abs(net(inTenor(row.rungs, n))))), NO_RISK);

  function line(className, head, rungs) {
    const cells = tenors.map(tenor => {
      const own = inTenor(rungs, tenor), amount = net(own);
      const made = element("td", {className: "number"}, own.length ? format(amount) : "");
      const shade = `rgb(${amount > 0 ? "31 111 178" : "217 130 43"} / ${0.4 * Math.abs(amount) / largest})`;
      if (!className) made.style.background = shade;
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

  const count = unfolded.has(ladder.name) || ladder.rows.length <= LADDER_ROWS + 1 ? ladder.rows.length : LADDER_ROWS;
  const rest = ladder.rows.slice(count);
  const title = element("span", {}, ladder.name, element("small", {}, ` ${run.currency} per ${ladder.shift}`));
  return element("tbody", {},
    line("sum", title, all),
    ...ladder.rows.slice(0, count).map(row => line("", element("button", {onclick: () => pick(row), title: row.name}, short(row.name, 32)), row.rungs)),
    rest.length ? line("rest", element("button", {onclick: unfold}, `${whole(rest.length)} more`), rest.flatMap(row => row.rungs)) : "");
}

function drawRisk() {
  const ladders = chosenLadders(), rows = ladders.flatMap(ladder => ladder.rows);
  const used = new Set(rows.flatMap(row => row.rungs.map(rung => rung.quote.tenor)));
  const tenors = [...data.tenors.keys()].filter(tenor => used.has(tenor));
  const head = [...tenors.map(tenor => data.tenors[tenor]), "All"].map(text => element("th", {className: "number"}, text));
  byId("risk-title").textContent = `Risk of ${setName(byId("set").value)}`;
  byId("ladders").replaceChildren(element("thead", {}, element("tr", {}, element("th", {}, "Tenor, up to"), ...head)),
    ...ladders.map(ladder => ladderBody(ladder, tenors)));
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
