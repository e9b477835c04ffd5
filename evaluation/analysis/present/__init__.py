"""Show an analysis: `wording`, `notes` and `findings`, then a `report`, `page` and `picture`."""
