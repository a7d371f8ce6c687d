"""A table's "Genus species" is a tree's "Genus_species", where that is clear."""

import numpy as np
import pandas as pd
import pytest
from tracker_files import by_name, save

import treecorr_xr as tc

TREE = "((Aa_one:1,Aa_two:1):1,'Bb one':2);"
SPELT = ["Aa one", "Aa two", "Bb_one"]
TOLD = "3 labels of the traits differ from the tree's only in spaces"


def masses(ds):
    return ds.treecorr.tips().mass.values


@pytest.mark.parametrize("individuals", [False, True])
def test_they_match_and_it_is_said(individuals):
    table = pd.DataFrame({"diet": list("xyz"), "kind": SPELT, "mass": [1, 2, 4]})
    ds = tc.read_tree(TREE, table, individuals=individuals)
    assert masses(ds).tolist() == [1, 2, 4]
    assert TOLD in ds.reading_notes


def test_any_kind_of_space_case_or_punctuation_matches():
    table = {"species": ["Aa\xa0one", "aa  two", "Bb.one"], "mass": [1, 2, 4]}
    assert masses(tc.read_tree(TREE, table)).tolist() == [1, 2, 4]


def test_in_a_header():
    table = pd.DataFrame([[1, 2, 4]], ["MYC"], SPELT)
    assert tc.read_tree(TREE, table).treecorr.tips().counts.values.tolist() == [[1], [2], [4]]


def test_a_column_spelt_as_the_tree_is_preferred():
    table = {"nice": SPELT, "own": ["Aa_one", "Aa_two", "Bb one"], "mass": [1, 2, 4]}
    assert "nice" in tc.read_tree(TREE, table).coords


@pytest.mark.parametrize(
    ("tree", "labels", "expected"),
    [
        ("(a_b,c);", ["a b", "a_b", "c"], [2, 4]),
        ("('a_b c','a b_c',d,e);", ["a b c", "d", "e"], [np.nan, np.nan, 2, 4]),
    ],
)
def test_what_is_unclear_is_left_out(tree, labels, expected):
    ds = tc.read_tree(tree, {"species": labels, "mass": [1, 2, 4]})
    assert f"match no node: '{labels[0]}'" in ds.reading_notes
    np.testing.assert_array_equal(masses(ds), expected)


def test_a_bare_na_among_traits(tmp_path):
    traits = save(tmp_path, "t.csv", "species,mass,diet\na,1,meat\nb,2,NA\n")
    assert by_name(tc.read_tree("(a,b);", traits), "diet")["b"] == ""
    assert by_name(tc.read_tree("(a,b);", traits, na="label"), "diet")["b"] == "NA"
