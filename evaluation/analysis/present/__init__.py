"""Show an analysis: `wording` and `findings`, and from those a `report`, `page` and `picture`."""
