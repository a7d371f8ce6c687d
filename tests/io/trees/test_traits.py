"""Traits are joined by label, never by position."""

import numpy as np
import pandas as pd
import pytest

import treecorr_xr as tc

TREE = "((Canis_lupus:1,Felis_catus:1)Carnivora:2,NA:3);"
TRAITS = pd.DataFrame({"mass": [700.0, 4, 20], "species": ["NA", "Felis_catus", "Canis_lupus"]})
MASS = [np.nan, np.nan, 20, 4, 700]


@pytest.fixture
def file(tmp_path):
    def file(text, encoding="utf-8"):
        (tmp_path / "traits.csv").write_text(text, encoding)
        return tmp_path / "traits.csv"

    return file


@pytest.mark.parametrize(
    "traits",
    [
        TRAITS,
        TRAITS.set_index("species"),
        TRAITS.set_index("species").rename_axis(None),
        TRAITS.set_index("species")["mass"],
        TRAITS.astype({"species": "category", "mass": "Float64"}),
        {"mass": {"NA": 700, "Canis_lupus": 20, "Felis_catus": 4}},
    ],
)
def test_forms_in_memory(traits):
    ds = tc.read_tree(TREE, traits)
    assert list(ds.data_vars) == ["mass"]
    np.testing.assert_array_equal(ds.mass, MASS)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("species,mass\nNA,700\nFelis_catus,4\nCanis_lupus,20\n", "utf-8-sig"),
        ('"","mass"\n"NA",700\n"Felis_catus",4\n"Canis_lupus",20\n', "utf-8"),
        ('"","species","mass"\n"1","NA",700\n"2","Felis_catus",4\n"3","Canis_lupus",20\n', "utf-8"),
        ("mass\tdiet\nNA\t700\tg\nFelis_catus\t4\tm\nCanis_lupus\t20\tm\n", "utf-8"),
        ("Table 1\n\nspecies;mass\rNA;700,0\rFelis_catus ;4,0\rCanis_lupus;20,0\r", "utf-16"),
    ],
)
def test_forms_of_files(file, text, encoding):
    ds = tc.read_tree(TREE, file(text, encoding))
    assert list(ds.data_vars) == ["mass"]
    np.testing.assert_array_equal(ds.mass, MASS)


def test_text_is_a_coordinate_and_text_among_numbers_is_described(file):
    ds = tc.read_tree(TREE, file("sp,diet,mass\nNA,grass,7\nFelis_catus,,~4\nCanis_lupus,meat,2"))
    assert not ds.data_vars
    assert ds.diet.values.tolist() == ["", "", "meat", "", "grass"]
    assert "'~4' in row 3" in ds.mass.attrs["not_numeric"]


def test_labels_that_do_not_match_are_counted_in_silence():
    ds = tc.read_tree(TREE, TRAITS.assign(species=["Bos", "Felis_catus", "Canis_lupus"]))
    assert ds.reading_notes.splitlines() == [
        "1 rows of the traits match no node: 'Bos'.",
        "1 tips have no row in the traits: 'NA'.",
    ]
    np.testing.assert_array_equal(ds.mass, [np.nan, np.nan, 20, 4, np.nan])
    assert "reading_notes" not in tc.read_tree(TREE, TRAITS).attrs


def test_no_match_is_an_error_that_shows_both_sides():
    with pytest.raises(tc.TreeDataError, match=r"no label matches.*'ox'.*'Canis_lupus'"):
        tc.read_tree(TREE, TRAITS.assign(species=["ox", "cat", "dog"]))


def test_codes_totals_and_spellings_of_a_level(file):
    rows = [
        "a,4,meat",
        "b,-999,MEAT",
        "c,20,meat",
        "d,7,NA",
        "Total,-968,",
        "* estimated,see text,",
    ]
    ds = tc.read_tree("(a,b,c,d);", file("\n".join(["species,mass,diet", *rows])))
    np.testing.assert_array_equal(ds.mass, [np.nan, 4, np.nan, 20, 7])
    assert ds.diet.values.tolist() == ["", "meat", "meat", "meat", ""]
    assert "-999" in ds.reading_notes


def test_positions_are_not_labels(file):
    with pytest.raises(tc.TreeDataError, match="never joined by position"):
        tc.read_tree("(0,1,2);", pd.DataFrame({"x": [0.5, 1.5, 2.5]}))
    with pytest.raises(tc.TreeDataError, match="rename_axis"):
        tc.read_tree("(0,1,2);", pd.DataFrame({"x": [0.5, 1.5, 2.5]}, [2, 0, 1]))
    traits = file('"","id","x"\n1,3,0.3\n2,1,0.1\n3,2,0.2\n')
    assert tc.read_tree("(1,2,3);", traits).x.values[1:].tolist() == [0.1, 0.2, 0.3]
    assert tc.read_tree("(1,2,3);", traits, label="ID").x.values[1:].tolist() == [0.1, 0.2, 0.3]
    with pytest.raises(tc.TreeDataError, match="Did you mean 'id'"):
        tc.read_tree("(1,2,3);", traits, label="idd")


def test_a_file_without_a_header_is_refused(file):
    with pytest.raises(tc.TreeDataError, match="'a' is a label of the tree"):
        tc.read_tree("(a,b,c);", file("a,1,2\nb,3,4\nc,5,6\n"))


def test_labels_are_text(file):
    ds = tc.read_tree("(007,7,é);", file("id,x\n7,1\n007,2\ne\u0301,3\n"))
    assert ds.x.values[1:].tolist() == [2, 1, 3]


def test_inner_nodes_take_rows_but_support_values_do_not():
    traits = pd.DataFrame({"id": [*"abcd", "ab"], "x": [1, 2, 3, 4, 5]})
    ds = tc.read_tree("((a,b)ab,(c,d)a);", traits)
    np.testing.assert_array_equal(ds.x, [np.nan, 5, 1, 2, np.nan, 3, 4])
    traits = pd.DataFrame({"id": [1, 2, 3, 100, 90], "x": [1, 2, 3, 4, 5]})
    ds = tc.read_tree("((1,2)100,(3,100)90);", traits)
    np.testing.assert_array_equal(ds.x, [np.nan, np.nan, 1, 2, np.nan, 3, 4])


def test_every_tree_gets_the_traits():
    ds = tc.read_tree("(a,b);(b,a);", pd.Series({"a": 1, "b": 2}))
    np.testing.assert_array_equal(ds.value, [np.nan, 1, 2, np.nan, 2, 1])


def test_repeated_labels_are_refused():
    with pytest.raises(tc.TreeDataError, match="more than one row for 'NA'"):
        tc.read_tree(TREE, pd.concat([TRAITS, TRAITS[:1]]))
    with pytest.raises(tc.TreeDataError, match="row for 'a', but several nodes"):
        tc.read_tree("(a,a,b);", pd.Series({"a": 1, "b": 2}))


def test_a_trait_keeps_its_name_unless_that_is_reserved():
    traits = pd.DataFrame({"name": ["a", "b"], "generation": [2.5, 9], "height": [3, 4]})
    ds = tc.read_tree("(a[&height=1],b[&height=2]);", traits)
    assert [ds[key].item(1) for key in ("generation_column", "height", "node_height")] == [
        2.5,
        3,
        1,
    ]
    assert ds.generation.values.tolist() == [0, 1]
    assert "'generation_column'" in ds.reading_notes and "'node_height'" in ds.reading_notes


def test_individuals_are_tips_on_branches_of_length_0():
    traits = pd.DataFrame({"sp": list("babcb"), "x": [1, 2, 3, 4, 5], "sex": list("fmfmm")})
    tree = "((a[&r=7]:1,b:2):3,c:4);"
    with pytest.raises(tc.TreeDataError, match="individuals=True"):
        tc.read_tree(tree, traits)
    ds = tc.read_tree(tree, traits, individuals=True).treecorr.validate()
    newick = "(((a#1:0.0)a:1.0,(b#1:0.0,b#2:0.0,b#3:0.0)b:2.0):3.0,(c#1:0.0)c:4.0);\n"
    assert ds.treecorr.to_newick() == newick
    tips = ds.dropna("node", subset=["x"])
    assert tips.name.values.tolist() == ["a#1", "b#1", "b#2", "b#3", "c#1"]
    assert tips.x.values.tolist() == [2, 1, 3, 5, 4] and "".join(tips.sex.values) == "mffmm"
    assert tips.node_generation.values.tolist() == [3, 3, 3, 3, 2] and 3 in ds.generation
    assert ds.r.count() == 1 and ds.r.sel(node=2) == 7
    twice = tc.read_tree(tree * 2, traits, individuals=True).treecorr.validate()
    assert twice.treecorr.to_newick() == newick * 2 and twice.x.sum() == 30


def test_individuals_that_do_not_fit_and_a_tree_without_lengths():
    traits = pd.DataFrame({"sp": ["z", "", "a", "", "a"], "x": [1, 2, 3, 4, 5]})
    ds = tc.read_tree("(a,b);", traits, individuals=True)
    assert all(part in ds.reading_notes for part in ("'z'", "'b'", "each is set to 1"))
    assert ds.treecorr.to_newick() == "((a#1:0.0,a#2:0.0)a:1.0,b:1.0);\n"
    np.testing.assert_array_equal(ds.x, [np.nan, np.nan, 3, 5, np.nan])


@pytest.mark.parametrize("names", ["0123456", "abcdefg", [f"cell{k}" for k in range(7, 14)]])
def test_a_row_that_may_be_a_lost_tip_or_an_ancestor_is_refused(names):
    tree = "(({}:1,{}:1){4}:1,({}:1,{}:1){5}:1){6};".replace("{}", "{%d}") % (0, 1, 2, 3)
    tree, traits = tree.format(*names), pd.Series(np.arange(7) / 2, list(names))
    with pytest.raises(tc.TreeDataError, match=f"inner nodes '{names[4]}'.*leave.*empty row"):
        tc.read_tree(tree, traits[:5])
    assert tc.read_tree(tree, traits[:4]).value.count() == 4
    assert tc.read_tree(tree, traits[:5].reindex(list(names))).value.count() == 5


def test_two_columns_that_could_be_the_labels():
    tree = "(1,2,3,4);"
    traits = pd.DataFrame({"animal": [1, 2, 3, 9], "litter": [1, 2, 3, 3], "x": [0.5, 1, 2, 3]})
    assert tc.read_tree(tree, traits.assign(size_rank=[4, 3, 2, 1])).x[1] == 0.5
    for unclear in (traits.assign(cage=[4, 3, 2, 1]), traits.set_axis([4, 3, 2, 1])):
        with pytest.raises(tc.TreeDataError, match=r"each of .*'animal' could hold.*label="):
            tc.read_tree(tree, unclear)
        assert tc.read_tree(tree, unclear, label="animal").x[1] == 0.5
    sisters = {"sister": list("badc"), "species": list("abcd"), "x": [1, 2, 3, 4]}
    assert tc.read_tree("(a,b,c,d);", sisters).x[1] == 1
    synonyms = {"old": list("abcz"), "new": list("abcd"), "x": [1, 2, 3, 4]}
    assert tc.read_tree("(a,b,c,d);", synonyms).x[4] == 4
