"""From the times that a file names to the intervals of a table."""
