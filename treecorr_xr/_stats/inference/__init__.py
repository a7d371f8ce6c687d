"""What can be concluded from the increments: tests, fits and comparisons."""
