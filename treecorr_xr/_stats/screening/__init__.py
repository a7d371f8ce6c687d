"""All pairs of many genes: each is whitened on its own, and matrix products do the rest."""
