"""The public statistics, each in its own module or folder, and the code that runs them."""
