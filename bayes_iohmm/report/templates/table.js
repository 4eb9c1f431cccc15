// Sorts and filters the table of units. Without scripts, the whole table still shows.
const AT_FIRST = 12;

const body = document.querySelector("#units tbody");
const headings = [...document.querySelectorAll("#units thead th")];
const ids = ["search", "status", "shown", "all", "filtered"];
const [search, status, shown, all, filtered] = ids.map((id) => document.getElementById(id));
const byUrgency = [...body.rows];
let rows = byUrgency;
let limit = AT_FIRST;

function filter() {
  const wanted = search.value.trim().toLowerCase();
  let matches = 0;
  for (const row of rows) {
    const named = row.querySelector("a").textContent.toLowerCase().includes(wanted);
    row.hidden = !named || !["", row.dataset.status].includes(status.value);
    if (!row.hidden) matches += 1;
    row.classList.toggle("folded", matches > limit); // these still print
  }
  const count = (number) => number.toLocaleString("en");
  shown.textContent = matches ? `Showing ${count(Math.min(matches, limit))} of ${count(matches)}.` : "No unit matches.";
  filtered.hidden = matches === rows.length;
  all.hidden = matches <= AT_FIRST;
  all.textContent = limit > AT_FIRST ? "Show fewer" : "Show all";
}

function sort(heading) {
  const order = { ascending: "descending", descending: "ascending" }[heading.ariaSort] ?? heading.dataset.first;
  for (const other of headings) other.ariaSort = other === heading ? order : null;
  const sign = order === "ascending" ? 1 : -1;
  const keys = new Map(rows.map((row) => [row, Number(row.cells[heading.cellIndex].dataset.key?.replace("inf", "1e308"))]));
  const compare = (a, b) => Number.isNaN(a) - Number.isNaN(b) || sign * (a - b) || 0;
  rows = [...byUrgency].sort((a, b) => compare(keys.get(a), keys.get(b)));
  body.replaceChildren();
  for (const row of rows) body.append(row);
  filter();
}

for (const heading of headings) heading.addEventListener("click", () => sort(heading));
for (const control of [search, status]) control.addEventListener("input", filter);
all.addEventListener("click", () => {
  limit = limit > AT_FIRST ? AT_FIRST : Infinity;
  filter();
  if (limit === AT_FIRST) all.scrollIntoView({ block: "nearest" });
});
filter();
