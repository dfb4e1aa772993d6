"""From a file to a grid of cells, and where its table lies."""
