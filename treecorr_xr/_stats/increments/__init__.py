"""From a dataset's arrays to increments and their moments, which every statistic starts from."""
