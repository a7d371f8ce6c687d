"""The angle Δθ of increments, for one pair of variables or for many."""
