// The tickets, the exact hedges, and the risk that each leaves.
const DEAL = [{name: "Quote"}, {name: "Side"}, {name: "Notional", format: money}, {name: "Currency"}, {name: "Instrument"},
  levelColumn("Level"), {name: "Maturity"}];

function drawTickets() {
  const {rows, deviation: [, before, after], can, cannot} = data.tickets, inMoney = amount => `${money(amount)} ${run.currency}`;
  const removed = (was, is) => percent(was ? 1 - (is / was) ** 2 : 0);
  byId("ticket-title").textContent = `Tickets to hedge the book's ${midSentence(data.hedged.tickets)}`;
  byId("ticket-figures").replaceChildren(
    card("main", "To deal", counted(rows.length, "ticket"), `at a cost of ${inMoney(sum(rows.map(row => row[7])))}`),
    card("", "Risk before", inMoney(before), "a day's standard deviation"),
    card("", "Risk after", inMoney(after), "a day's standard deviation"),
    card("", "Variance removed", removed(before, after), `${removed(can[0][1], can[0][2])} of what can be dealt on`));
  table("ticket-table", [...DEAL, moneyColumn(`Cost, ${run.currency}`, rows.map(row => row[7])), {name: "Variance removed", format: percent}],
    rows, {pageRows: 10});
  byId(rows.length ? "no-tickets" : "some-tickets").hidden = true;
  const format = moneyLike([...can, ...cannot].map(row => row[1]));
  for (const [id, risks] of Object.entries({can, cannot})) {
    table(`${id}-table`, [{name: "Risk"}, {name: `Before, ${run.currency}`, format}, {name: "After", format}, {name: "Per"}], risks, {pageRows: 30});
  }
  byId("ticket-left").onclick = () => showRisk("after tickets");
}

function drawHedges() {
  const risk = new Map(riskOf(data.hedged.exact, book).map(rung => [rung.quote.id, rung.amount]));
  byId("hedge-title").textContent = `Exact hedges of the book's ${midSentence(data.hedged.exact)}`;
  byId("hedge-note").textContent = `It takes ${counted(data.hedges.length, "trade")} to leave no risk to any quote that can be dealt on.`;
  byId("hedge-left").onclick = () => showRisk("after hedges");
  table("hedge-table", [...DEAL, moneyColumn(`Risk, ${run.currency}`, [...risk.values()]), {name: "Per"}],
    data.hedges.map(row => [...row, risk.get(row[0]) ?? 0, quoteById.get(row[0]).shift]), {sortBy: 7, pageRows: 10});
}
