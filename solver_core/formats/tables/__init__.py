"""From a file's bytes to rows of cells, and from those to a table with a header."""
