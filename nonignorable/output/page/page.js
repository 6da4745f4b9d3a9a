"use strict";
// Rows are only moved or hidden. No text from the page is ever parsed as HTML.
const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(table, heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const body = table.tBodies[0];
  const entries = Array.from(body.rows, (row) => {
    const cell = row.cells[heading.cellIndex];
    const key = cell.dataset.key;
    return { row, blank: key === "", value: key === undefined ? cell.textContent : Number(key) };
  });
  const order = (a, b) => (typeof a === "string" ? collator.compare(a, b) : a - b);
  entries.sort((a, b) => a.blank - b.blank || sign * order(a.value, b.value));
  body.replaceChildren();
  for (const { row } of entries) body.append(row);
}

function addSearch(table) {
  const box = document.createElement("input");
  box.type = "search";
  box.placeholder = "Find in the first column";
  box.setAttribute("aria-label", box.placeholder);
  box.addEventListener("input", () => {
    const wanted = box.value.toLowerCase();
    for (const row of Array.from(table.tBodies[0].rows)) {
      row.classList.toggle("unmatched", !row.cells[0].textContent.toLowerCase().includes(wanted));
    }
  });
  table.parentNode.before(box);
}

for (const table of document.querySelectorAll("table.sortable")) {
  for (const heading of table.tHead.rows[0].cells) {
    const button = document.createElement("button");
    button.type = "button";
    button.append(...heading.childNodes);
    button.addEventListener("click", () => sortBy(table, heading));
    heading.append(button);
  }
  if (table.parentNode.classList.contains("long")) addSearch(table);
}
