// The charts, tables and cards that the sections are made of.
const PAGE_ROWS = 15, MOST_AT_ONCE = 1000, LONG_TEXT = 18, BLUE = "#1f6fb2", ORANGE = "#d9822b", GREY = "#8794a1";
const byId = id => document.getElementById(id);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function options(id, entries) {
  const chosen = byId(id).value;
  byId(id).replaceChildren(...entries.map(([value, text]) => new Option(short(text, 70), value)));
  if (entries.some(([value]) => String(value) === chosen)) byId(id).value = chosen;
}

function drop(id) {
  byId(id).remove();
  document.querySelector(`nav a[href="#${id}"]`)?.remove();
}

const card = (className, name, figure, below) => element("div", {className}, name, element("b", {}, figure), below);
const axis = (text, more) => ({title: {text, standoff: 10}, automargin: true, gridcolor: "#e8ecf1", zerolinecolor: "#aab5c1", ...more});
const amountAxis = (text, more) => axis(text, {hoverformat: ",.0f", separatethousands: true, ...more});

function chart(id, traces, layout) {
  Plotly.react(id, traces, {
    margin: {l: 10, r: 10, t: 30, b: 10}, font: {family: "system-ui, sans-serif"}, showlegend: true,
    legend: {orientation: "h", x: 0, y: 1.02, yanchor: "bottom"},
    colorway: [BLUE, ORANGE, "#3f9b6d", "#8a5fb0", GREY, "#c2504a"], ...layout,
  }, {responsive: true, displayModeBar: false});
}

// A long table has only one page of rows in the document. A column with a `format` holds numbers, and sorts by their size.
function table(id, columns, rows, {sortBy = -1, pageRows = PAGE_ROWS} = {}) {
  let page = 0, order = -1;
  const body = element("tbody"), count = element("span");
  const filter = element("input", {type: "search", placeholder: "Filter", ariaLabel: "Filter", oninput: () => turn(0)});
  const back = element("button", {onclick: () => turn(page - 1)}, "Previous");
  const next = element("button", {onclick: () => turn(page + 1)}, "Next");
  const all = element("button", {onclick: showAll, hidden: rows.length > MOST_AT_ONCE}, "Show all");
  const cell = (tag, column, content) => element(tag, {className: column.format ? "number" : ""}, content);

  function showAll() {
    pageRows = rows.length;
    back.hidden = next.hidden = all.hidden = true;
    turn(0);
  }

  function sort(n) {
    order = n === sortBy ? -order : columns[n].format ? -1 : 1;
    sortBy = n;
    turn(0);
  }

  function turn(to) {
    const wanted = filter.value.toLowerCase();
    const kept = rows.filter(row => row.some(value => typeof value === "string" && value.toLowerCase().includes(wanted)));
    if (sortBy >= 0) {
      const key = row => columns[sortBy].format ? Math.abs(row[sortBy] ?? 0) : row[sortBy] ?? "";
      kept.sort((a, b) => order * ((key(a) > key(b)) - (key(a) < key(b))));
    }
    const first = (page = to) * pageRows, shown = kept.slice(first, first + pageRows);
    body.replaceChildren(...shown.map(row => element("tr", {}, ...columns.map((column, n) => {
      const text = row[n] === null ? "" : column.format ? column.format(row[n], row) : String(row[n]);
      const made = cell("td", column, column.pick ? element("button", {onclick: () => column.pick(row)}, text) : text);
      // A long text is folded, so that the figures beside it stay in view.
      made.classList.toggle("long", !column.format && text.length > LONG_TEXT);
      return Object.assign(made, {title: column.hint?.(row) ?? ""});
    }))));
    count.textContent = shown.length ? `${whole(first + 1)}–${whole(first + shown.length)} of ${whole(kept.length)}` : "None";
    [back.disabled, next.disabled] = [!page, first + pageRows >= kept.length];
    head.forEach((made, n) => made.ariaSort = n !== sortBy ? null : order > 0 ? "ascending" : "descending");
  }

  const head = columns.map((column, n) => cell("th", column, element("button", {onclick: () => sort(n)}, column.name)));
  byId(id).replaceChildren(
    element("div", {className: "scroll"}, element("table", {}, element("thead", {}, element("tr", {}, ...head)), body)),
    rows.length > pageRows ? element("p", {className: "controls"}, filter, count, back, next, all) : "");
  turn(0);
}

const moneyColumn = (name, amounts, more) => ({name, format: moneyLike(amounts), ...more});
const levelColumn = name => ({name, format: (value, [id]) => level(value, quoteById.get(id)?.written ?? "")});
