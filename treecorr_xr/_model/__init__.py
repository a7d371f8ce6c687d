"""The tree-shaped dataset: its schema, its topology, and the ways to build and reshape it."""
