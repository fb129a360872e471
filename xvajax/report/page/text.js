// The run's data, and how its numbers and names are written.
// Users' text reaches the page only as text nodes, and Plotly only through `label`.
const data = JSON.parse(document.getElementById("data").textContent);
const {run, sets, metrics} = data, book = sets.length - 1;
const quotes = data.quotes.map(row => Object.fromEntries(data.quote_columns.map((name, n) => [name, row[n]])));
const quoteById = new Map(quotes.map(quote => [quote.id, quote]));

const label = text => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const short = (text, most = 40) => text.length > most ? `${text.slice(0, most - 13)}…${text.slice(-12)}` : text;
const numbers = style => new Intl.NumberFormat("en", {signDisplay: "negative", ...style}).format;
const places = count => numbers({minimumFractionDigits: count, maximumFractionDigits: count});
const digits = most => numbers({maximumSignificantDigits: most});
const [whole, onePlace, twoPlaces, three] = [places(0), places(1), places(2), digits(3)];
const money = value => Math.abs(value) >= 100 ? whole(value) : three(Math.round(value * 100) / 100);
// A column of amounts has the same decimals in every row: none, unless all of them are small.
const moneyLike = amounts => amounts.some(amount => Math.abs(amount) >= 100) ? whole : twoPlaces;
const percent = share => `${onePlace(100 * share)}%`;
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const sum = amounts => amounts.reduce((total, amount) => total + amount, 0);

const SCALES = {"%": 100, bp: 1e4, "": 1};
const LEVELS = {"%": places(3), bp: twoPlaces, "": digits(7)};
const level = (value, unit) => LEVELS[unit](value * SCALES[unit]) + (unit === "bp" ? " bp" : unit);

const NAMES = new Map([["total", "Total"], ["total-kva", "Total without KVA"], ["sa_cva", "SA-CVA"], ["colva", "ColVA"]]);
const metricName = name => NAMES.get(name) ?? name.split("_")
  .map(word => /^([cdfkmt]va|f[cb]a|ccp)$/.test(word) ? word.toUpperCase() : word).join(" ").replace(/^./, first => first.toUpperCase());
const midSentence = name => metricName(name).replace(/^(Total|Bank)/, word => word.toLowerCase());
const setName = n => +n === book ? "the book" : short(sets[n], 60);
