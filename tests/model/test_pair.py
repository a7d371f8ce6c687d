import numpy as np
import pytest
from tracker_files import by_name, mothers, series

import treecorr_xr as tc

NAN = np.nan


def cell(values, clock=None, units=None):
    ds = tc.from_parents([-1], {"g": [values]}, name=["AB"], clock=clock and [clock])
    if units:
        ds.clock.attrs["units"] = units
    return ds


def test_nodes_are_matched_by_name_and_the_rest_is_reported():
    a = tc.from_parents([-1, 0, 0, 1], {"g": [1.0, 2, 3, 4]}, name=["P0", "AB", "P1", "ABa"])
    b = tc.from_parents([2, 2, -1, 0], {"h": [30.0, 20, 10, 50]}, name=["P1", "AB", "P0", "EMS"])
    both = tc.pair(a, b).treecorr.validate()
    assert "only the second dataset has them: 'EMS'." in both.reading_notes
    assert mothers(both) == {"P0": None, "AB": "P0", "P1": "P0"}
    assert by_name(both, "g_a") == {"P0": 1, "AB": 2, "P1": 3}
    assert by_name(both, "h_b") == {"P0": 10, "AB": 20, "P1": 30}
    assert [both.pairing[key] for key in ("paired", "only_a", "only_b")] == [3, 1, 1]


def test_a_link_that_only_one_has_is_cut():
    a = tc.from_parents([-1, 0, 0], name=list("abc"))
    b = tc.from_parents([-1, 0, 1], name=list("abc"))
    both = tc.pair(a, b)
    assert mothers(both) == {"a": None, "b": "a", "c": None}
    assert "Made roots, as their parents differ: 'c'." in both.reading_notes


@pytest.mark.parametrize("align", ["age", "fraction"])
def test_pairing_the_two_halves_of_a_dataset_gives_its_angle(align):
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 7, 63)
    data = {key: [rng.normal(size=n) for n in lengths] for key in "xy"}
    ds = tc.from_parents((np.arange(63) - 1) // 2, data, name=[f"c{k}" for k in range(63)])
    both = tc.pair(ds, ds.isel(node=rng.permutation(63)), ("", "2"), align=align)
    assert float(both.treecorr.delta_theta("x", "y2")) == pytest.approx(
        float(ds.treecorr.delta_theta()), abs=1e-10
    )


def test_by_age_the_shorter_series_is_missing_after_its_end():
    both = tc.pair(cell([1.0, 2], [10.0, 11]), cell([5.0, 6, 9], [30.0, 31, 32]))
    np.testing.assert_equal(series(both, "g_a"), [(1, 2, NAN)])
    assert series(both, "g_b") == [(5, 6, 9)]
    assert series(both, "clock") == [(20, 21, 22)]


def test_by_age_a_skipped_frame_is_missing_and_shifts_nothing():
    both = tc.pair(cell([1.0, 2, 4, 5], [0, 1, 3, 4]), cell([1.0, 2, 3, 4, 5], [0, 1, 2, 3, 4]))
    np.testing.assert_equal(series(both, "g_a"), [(1, 2, NAN, 4, 5)])


def test_by_age_the_finer_series_is_sampled_at_the_times_of_the_coarser():
    both = tc.pair(cell([0.0, 20, 40, 60], [0, 2, 4, 6]), cell([1.0, 2, 3], [0, 3, 6]))
    assert (series(both, "g_a"), series(both, "g_b")) == ([(0, 30, 60)], [(1, 2, 3)])


@pytest.mark.parametrize("seed", range(5))
def test_by_fraction_against_numpy(seed):
    rng = np.random.default_rng(seed)
    clocks = [[np.cumsum(rng.uniform(1, 3, n)) for n in rng.integers(2, 9, 15)] for _ in "ab"]
    values = [[rng.normal(size=len(times)) for times in own] for own in clocks]
    a, b = (
        tc.from_parents([-1] * 15, {"g": own}, clock=times, name=list("abcdefghijklmno"))
        for own, times in zip(values, clocks, strict=True)
    )
    both = tc.pair(a, b, align="fraction")
    for k in range(15):
        fractions = [(own[k] - own[k][0]) / np.ptp(own[k]) for own in clocks]
        for side, name in enumerate(["g_a", "g_b"]):
            expected = np.interp(min(fractions, key=len), fractions[side], values[side][k])
            np.testing.assert_allclose(series(both, name)[k], expected, atol=1e-7)


def test_the_common_clock_rises_across_a_division():
    def embryo(clock):
        return tc.from_parents([-1, 0], {"g": clock}, clock=clock, name=["AB", "ABa"])

    both = tc.pair(embryo([[0.0, 1], [2.0, 3, 4]]), embryo([[0.0, 1, 2, 3], [4.0, 5]]))
    assert series(both, "clock") == [(0, 1, 2, 3), (4, 5, 6)]


def test_clocks_in_different_units_cannot_be_aligned_by_age():
    a, b = cell([1.0, 2], [0, 1], "min"), cell([3.0, 4], [0, 60], "s")
    with pytest.raises(tc.TreeDataError, match=r"units 'min', 's'.*align='fraction'"):
        tc.pair(a, b)
    assert series(tc.pair(a, b, align="fraction"), "g_b") == [(3, 4)]


def test_series_pair_with_single_values():
    both = tc.pair(cell([1.0, 2]).mean("time"), cell([3.0, 4])).treecorr.validate()
    assert (by_name(both, "g_a"), by_name(both, "g_b")) == ({"AB": 1.5}, {"AB": (3, 4)})


def test_repeated_names_are_matched_within_lineages():
    a = tc.from_parents([-1, -1], {"g": [1.0, 2]}, name=["AB", "AB"], lineage=["u", "v"])
    b = tc.from_parents([-1, -1], {"g": [20.0, 10]}, name=["AB", "AB"], lineage=["v", "u"])
    assert tc.pair(a, b).g_b.values.tolist() == [10, 20]
    with pytest.raises(tc.TreeDataError, match="'AB' repeat in the first"):
        tc.pair(a.drop_vars("lineage"), b)


def test_different_genes_stay_on_their_own_dims():
    def genes(*labels):
        level = (("node", "gene"), np.ones((1, len(labels))))
        return tc.from_parents([-1], {"g": level}, name=["AB"], coords={"gene": list(labels)})

    assert tc.pair(genes("p", "q"), genes("p", "q")).g_b.dims == ("node", "gene")
    assert tc.pair(genes("p", "q"), genes("r")).g_b.gene_b.values.tolist() == ["r"]


def test_what_cannot_be_paired():
    a = cell([1.0])
    with pytest.raises(tc.TreeDataError, match="has no `name`"):
        tc.pair(a, a.drop_vars("name"))
    with pytest.raises(tc.TreeDataError, match="share no node name"):
        tc.pair(a, a.assign_coords(name=("node", ["P1"])))
    with pytest.raises(ValueError, match="two different texts"):
        tc.pair(a, a, ("_1", "_1"))
