"""The models of the correlation ρ, and their likelihoods.

The default ρ is computed in one of three places:

- `filtered.py` for series and tips, from the state-space model that `steps.py` or `tips.py` fits;
- `cells.py` for one value per cell, from a regression on the mother;
- `long_run.py` for series in which one signal is delayed or smoothed.

A call reaches them through `results.py`, which sets the paper's model (`paper.py`) and samples of
trees (`mixture.py`) apart. `fitting.py` tells the kind of data and cuts them into pieces,
`forests.py` sends each result of a piece to its model, and `labels.py` makes the dataset.
"""
