"""From a dataset to increments, and from increments to the angle."""
