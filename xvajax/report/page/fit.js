// The calibration: each quote beside the model's value of it, and the model's parameters.
const CLOSE_BP = 0.01;
const priced = quotes.filter(quote => quote.implied !== null);
const surfaces = grouped(priced.filter(quote => quote.ladder.endsWith("volatility") && quote.years !== null), quote => quote.curve);

// A price misses by basis points of itself, and all else by basis points of 1.
function miss({value, implied, shift}) {
  if (implied === null) return null;
  const isPrice = (shift === "1%" || shift === "0.01") && value !== 0;
  return Math.round(1e10 * (implied - value) / (isPrice ? value : 1)) / 1e6;
}

function drawSurface() {
  const own = [...surfaces.get(byId("surface").value)].sort(byTerm), {written} = own[0];
  const points = (name, key, marker) => ({name, mode: "markers", x: own.map(termOf), y: own.map(quote => SCALES[written] * quote[key]), marker});
  chart("volatilities", [points("Market", "value", {color: GREY, size: 11, symbol: "circle-open"}), points("Model", "implied", {color: BLUE, size: 5})], {
    hovermode: "x unified", xaxis: termAxis("Option's expiry", own),
    yaxis: axis(`${written === "bp" ? "Normal" : "Lognormal"} volatility (${written})`, {hoverformat: ".2f", rangemode: "tozero"}),
  });
}

function drawFit() {
  const met = priced.filter(quote => Math.abs(miss(quote)) <= CLOSE_BP);
  byId("fit-note").textContent = `The model prices ${counted(priced.length, "quote")}, and gives back ${whole(met.length)} to within ${CLOSE_BP} bp.`;
  table("fit-table", [{name: "Quote"}, levelColumn("Market"), levelColumn("Model"), {name: "Miss, bp", format: twoPlaces}, {name: "Pillar"}],
    quotes.map(quote => [quote.id, quote.value, quote.implied, miss(quote), quote.pillar]), {sortBy: 3});
  table("model-table", [{name: "Parameter"}, {name: "From"}, {name: "Value", format: (value, row) => level(value, row[3])}], data.model);
  if (!surfaces.size) return drop("surfaces");
  options("surface", [...surfaces.keys()].map(name => [name, name]));
  byId("surface").onchange = drawSurface;
  drawSurface();
}
