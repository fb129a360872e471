// The tickets, the exact hedges, and the risk that each leaves.
const DEAL = [{name: "Quote"}, {name: "Side"}, {name: "Notional", format: money}, {name: "Currency"}, {name: "Instrument"},
  levelColumn("Level"), {name: "Maturity"}];

function drawHedges() {
  const [before, after] = [riskOf(run.hedged, book), rungsOf(data.unhedged)];
  const byQuote = rungs => new Map(rungs.map(rung => [rung.quote.id, rung.amount]));
  const [was, is] = [byQuote(before), byQuote(after)], format = moneyLike([...was.values()]);
  byId("hedge-title").textContent = `Exact hedges of the book's ${midSentence(run.hedged)}`;
  byId("hedge-note").textContent = `${counted(data.hedges.length, "trade")} would leave no risk to any quote that can be dealt on.`;
  byId("hedge-left").onclick = () => showRisk("after hedges");
  table("hedge-table", [...DEAL, {name: `Risk, ${run.currency}`, format}, {name: "Per"}],
    data.hedges.map(row => [...row, was.get(row[0]) ?? 0, quoteById.get(row[0]).shift]), {sortBy: 7});
}
