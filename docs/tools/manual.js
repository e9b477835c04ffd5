// Marks the tables whose sentences would be squeezed on a phone, and gives each cell its heading.
for (const table of document.querySelectorAll("article table.docutils")) {
  const headings = [...table.querySelectorAll("th")].map((cell) => cell.textContent.trim());
  const cells = [...table.querySelectorAll("td")];
  if (headings.length > 2 && cells.some((cell) => cell.textContent.length > 80)) {
    table.classList.add("wordy");
    for (const cell of cells) {
      cell.querySelector("p")?.setAttribute("data-heading", `${headings[cell.cellIndex]}: `);
    }
  }
}
