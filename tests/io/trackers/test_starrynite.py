import pytest
from tracker_files import EMBRYO, by_name, mothers, save

import treecorr_xr as tc

# The early divisions of C. elegans (Sulston, Schierenberg, White and Thomson, 1983).
FOUNDERS = "((ABa,ABp)AB,(((MSa,MSp)MS,(Ea,Ep)E)EMS,((Ca,Cp)C,((Da,Dp)D,(Z2,Z3)P4)P3)P2)P1)P0;"


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: tc.read(save(tmp_path, "CD.csv", text), **options)


def test_the_founder_cells(read):
    tree = tc.read_tree(FOUNDERS, root_generation=1)
    ds = read("cell,time\n" + "".join(f"{name},1\n" for name in sorted(tree.name.values)))
    assert mothers(ds) == mothers(tree)
    assert by_name(ds, "node_generation") == by_name(tree, "node_generation")


def test_generations_hold_where_the_first_cells_were_not_filmed(read):
    ds = read(EMBRYO)
    assert {name for name, mother in mothers(ds).items() if mother is None} == {"ABa", "EMS"}
    generations = {"ABa": 3, "EMS": 3, "ABal": 4, "ABar": 4, "MS": 4, "E": 4, "Ea": 5}
    assert by_name(ds, "node_generation") == generations
    assert by_name(ds, "blot")["ABa"] == (10.5, 11.5)
    assert set(ds.lineage.values) == {"P0"}


@pytest.mark.parametrize("spelling", ["ABA", "aba", "AB.a", "AB a", "ＡＢａ"])
def test_spellings_of_a_name(read, spelling):
    assert read(EMBRYO.replace(",ABa,1", f",{spelling},1")).identical(read(EMBRYO))


def test_nuclei_without_a_lineage_name_are_counted(read):
    extra = "x,Nuc7,1,0,0\nx,Nuc7,2,0,0\nx,polar1,1,0,0\nx,DVA,9,0,0\n"
    ds = read(EMBRYO + extra)
    assert ds.nuclei_left_out == 3
    assert ds.equals(read(EMBRYO))


def test_repeated_rows(read):
    text = EMBRYO + "ABa:2,ABa,2,12.5,82\n"
    with pytest.raises(tc.TreeDataError, match=r"'ABa' is repeated in rows 3, 10.*duplicates="):
        read(text)
    assert by_name(read(text, duplicates="mean"), "blot")["ABa"] == (10.5, 12)


def test_a_cell_whose_mother_has_no_rows_is_a_root(read):
    assert mothers(read(EMBRYO + "Epl:5,Epl,5,0,0\n"))["Epl"] is None


def test_several_embryos_in_one_table(read):
    text = "embryo,cell,time,blot\nu,AB,1,1\nu,ABa,2,2\nv,AB,1,3\nv,ABa,2,4\n"
    ds = read(text, lineage="embryo")
    assert by_name(ds.isel(node=ds.lineage == "v"), "blot") == {"AB": (3,), "ABa": (4,)}
    assert ds.parent.values.tolist() == [-1, 0, -1, 2]


def test_a_table_without_lineage_names(read):
    with pytest.raises(tc.TreeDataError, match="no lineage name such as"):
        read("cell,time,blot\nNuc1,1,0\n")
