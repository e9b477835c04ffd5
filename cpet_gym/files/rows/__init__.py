"""Build a log's `Rows` from chunks of cells, in one pass. `builder` drives the other modules."""
