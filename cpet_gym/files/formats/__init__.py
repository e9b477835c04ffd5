"""One reader for each kind of file or table. Each gives a `Header`, and then `Chunk`s of cells."""
