import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forests import forest

pytestmark = pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")

ORDER = ["heat", "unused", "control", "drug"]


@pytest.mark.parametrize(
    "run",
    [
        lambda ds: ds.treecorr.delta_theta(by="condition"),
        lambda ds: ds.treecorr.pearson(by="condition"),
        lambda ds: ds.assign(x=ds.x.variable.chunk(40)).treecorr.delta_theta(by="condition"),
        lambda ds: ds.assign(both=ds.to_dataarray()).treecorr.pairwise("both", by="condition"),
    ],
)
def test_an_ordered_categorical_keeps_its_order(run):
    text = forest("binary", 1)
    text["condition"] = text.condition.where(text.node != 20, "")
    labels = [label or None for label in text.condition.values]
    ds = text.assign_coords(condition=("node", pd.Categorical(labels, ORDER, ordered=True)))
    result = run(ds)
    assert result.condition.values.tolist() == ["heat", "control", "drug"]
    xr.testing.assert_equal(result.sortby("condition"), run(text))


def test_the_wedges_follow_that_order_and_what_is_given():
    ds = forest("binary", 1)
    labels = pd.Categorical(ds.condition.values, ORDER, ordered=True)
    plate = np.random.default_rng(0).choice(["a", "b"], len(labels))
    ds = ds.assign_coords(condition=("node", labels), plate=("node", pd.Categorical(plate)))
    angles = ds.treecorr.delta_theta(by="condition", given="plate")
    ax = ds.treecorr.plot.angle(by="condition", given="plate")
    words = [f"{one.condition.item()}: {one.item():.1f}°" for one in angles]
    assert [text.get_text() for text in ax.get_legend().get_texts()[:3]] == words
    assert ax.get_title().endswith("given plate")
    assert ds.treecorr.plot.generations(given="plate").get_title() == "x and y, given plate"
