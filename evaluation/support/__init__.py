"""Files, tables, pages, plots and the numerical libraries, for the rest of the package."""
