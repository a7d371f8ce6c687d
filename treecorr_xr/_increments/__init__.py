"""From a dataset to the steps that the statistics use: selection, differences and trends."""
