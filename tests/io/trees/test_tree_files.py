"""Newick, NHX, NEXUS and BEAST files, against DendroPy and by round trips."""

import gzip
import random
import re
from pathlib import Path

import dendropy
import numpy as np
import pytest
import xarray as xr

import treecorr_xr as tc
from treecorr_xr._io.trees import looks_like_tree

LABELS = [
    *["it's", "a;b", "x[1]", "(a,b):c", "two words", " padded ", "under_score", "95/100", "007"],
    *["NA", "É. coli", "树", 'say "hi"', "''", "'", "tab\there", "line\nbreak", "[&x=1]", "#NEXUS"],
    *["back\\slash", "a=b", "{a}", "-1e5", "*", "\x01", "]"],
]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "tree.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tc.read_tree(path, **options)

    return read


def random_tree(seed, n=40):
    """A tree in preorder, with polytomies, one-child nodes and lengths of every magnitude."""
    rng = np.random.default_rng(seed)
    parent, path = [-1], [0]
    for node in range(1, n):
        del path[rng.integers(max(len(path) - 3, 0), len(path)) + 1 :]
        parent.append(path[-1])
        path.append(node)
    names = [*LABELS, *(f"t{k}" for k in range(n))][:n]
    return tc.from_parents(
        parent,
        {"x": rng.normal(size=n), "odd key=1": np.where(rng.random(n) < 0.3, np.nan, 1.5)},
        name=rng.permutation(np.array(names, object)),
        branch_length=rng.normal(size=n) * 10.0 ** rng.integers(-300, 300, n),
        coords={"note": rng.choice(np.array([*LABELS[:-2], "]", "", 'a",b="c]'], object), n)},
    )


def assert_like_dendropy(ds, trees):
    nodes = [node for tree in trees for node in tree.preorder_node_iter()]
    position = {node: k for k, node in enumerate(nodes)}
    assert ds.parent.values.tolist() == [position.get(n.parent_node, -1) for n in nodes]
    assert ds.name.values.tolist() == [n.taxon.label if n.taxon else n.label or "" for n in nodes]
    lengths = np.array([n.edge.length for n in nodes], float)
    np.testing.assert_array_equal(ds.branch_length, lengths)


@pytest.mark.parametrize("format", ["newick", "nhx", "nexus"])
@pytest.mark.parametrize("seed", range(2))
def test_a_round_trip_keeps_every_digit_label_and_value(tmp_path, format, seed):
    ds = random_tree(seed)
    ds.treecorr.to_newick(tmp_path / "t.gz", variables=True, format=format)
    assert (tmp_path / "t.gz").read_bytes()[:2] == b"\x1f\x8b"
    xr.testing.assert_identical(tc.read_tree(tmp_path / "t.gz").drop_vars("lineage"), ds)


@pytest.mark.parametrize("schema", ["newick", "nexus"])
@pytest.mark.parametrize("seed", range(2))
def test_dendropy_reads_what_we_write_and_we_what_it_writes(read, schema, seed):
    ds = random_tree(seed)
    ds["name"] = ds.name.where(ds.name != "\x01", "plain")  # DendroPy would write it unquoted.
    text = ds.treecorr.to_newick(format=schema, variables=False)
    trees = dendropy.TreeList.get(data=text, schema=schema, preserve_underscores=True)
    assert_like_dendropy(ds, trees)
    assert_like_dendropy(read(trees.as_string(schema=schema, preserve_spaces=True)), trees)


def test_the_order_of_nodes_does_not_change_the_tree():
    ds = tc.from_parents([2, 2, 4, 4, -1, -1], name=list("abcdef"))
    assert ds.treecorr.to_newick() == "((a,b)c,d)e;\nf;\n"
    assert ds.isel(node=[3, 0, 1, 2]).treecorr.to_newick() == "d;\n(a,b)c;\n"


def test_the_beast_tree_of_west_nile_virus(shared_data):
    path = shared_data / "wnv" / "WNV_relaxed_geo_gamma_MCC.tre"
    ds = tc.read_tree(path)
    trees = dendropy.TreeList.get(path=path, schema="nexus", preserve_underscores=True)
    assert_like_dendropy(ds, trees)
    notes = [node.annotations.values_as_dict() for node in trees[0].preorder_node_iter()]
    for key in ("location1", "location2", "rate", "posterior"):
        np.testing.assert_array_equal(ds[key], [float(n.get(key, "nan")) for n in notes])
    assert ds["height_95%_HPD_2"][0] == float(notes[0]["height_95%_HPD"][1])
    assert ds["location1_95%HPD_1"].item(0).startswith("{29.99,29.52,")
    assert (ds.branch_length < 0).sum() == 2
    assert set(ds.lineage.values) == {"TREE1"}


@pytest.mark.parametrize(
    ("text", "names", "lengths"),
    [
        ("(a,b);", ["", "a", "b"], None),
        ("(,(,));", [""] * 5, None),
        ("(a:1e-3,b:-2.5E+2,c)r:0;", ["r", "a", "b", "c"], [0, 0.001, -250, np.nan]),
        ("((a,b)95/100,(c,d)95/100);", ["", "95/100", "a", "b", "95/100", "c", "d"], None),
        ("[&R] ( a [x] : [y] 1 ,\n'b ''c'' [;]' : 2 ) ;", ["", "a", "b 'c' [;]"], [np.nan, 1, 2]),
        ("(Homo sapiens,O'Brien,D'Arcy);", ["", "Homo sapiens", "O'Brien", "D'Arcy"], None),
        ('("a,b":1,c:NA)', ["", "a,b", "c"], [np.nan, 1, np.nan]),
        ("(a[it's [nested]],b:0.5[90]);", ["", "a", "b"], [np.nan, np.nan, 0.5]),
        ("(1:1,2:3,3:4);", ["", "1", "2", "3"], [np.nan, 1, 3, 4]),
        ("a:2;", ["a"], [2]),
    ],
)
def test_forms_of_newick(read, text, names, lengths):
    ds = read(text).treecorr.validate()
    assert ds.name.values.tolist() == names
    if lengths is None:
        assert "branch_length" not in ds.variables
    else:
        np.testing.assert_array_equal(ds.branch_length, lengths)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: gzip.compress(text.encode()),
    ],
)
@pytest.mark.parametrize("start", ["", "#NEXUS\nbegin trees;\ntree t =\n"])
def test_ways_to_save_a_file(read, save, start):
    text = start + "(é:1,\nb:2);\n"
    xr.testing.assert_identical(read(save(text)), read(text))


TREE = "((ant:1.25,bee:1.25):1.0,(cat:1.5,dog:1.5):0.75);\n"
SIMMAP = "((ant:{a,1:b,0.25},bee:{a,1.25}):{a,1},(cat:{b,1.5},dog:{b,1.5}):{a,0.5:b,0.25});"


@pytest.mark.parametrize(
    "text",
    [
        f"[From an archive]\nBEGIN TREES;\nTREE one = {TREE}END;\n",
        f"4 1\n{TREE}",
        f"   1\r\n\r\n{TREE}",
        SIMMAP,
        f"#NEXUS begin trees; tree t = {SIMMAP} end;",
        *(f"{TREE[:k]}\n{TREE[k:]}" for k in (3, 5, 6, 8, 21, 47)),
    ],
)
def test_files_as_other_programs_write_them(tmp_path, text):
    (path := tmp_path / "tree").write_text(text)
    assert tc.read(path).treecorr.to_newick() == TREE


def test_a_file_of_one_node(tmp_path):
    (path := tmp_path / "tree").write_text("[&R] 216_1:215;\n")
    assert tc.read(path).treecorr.to_newick() == "216_1:215.0;\n"
    path.write_text("a;\n")
    assert tc.read(path).name.values.tolist() == ["a"]


def test_a_url_is_refused_without_its_password():
    with pytest.raises(tc.TreeDataError, match=r"memory://\*\*\*@host/t.nwk is a URL"):
        tc.read_tree(TREE).treecorr.to_newick("memory://ann:INVENTED@host/t.nwk")


@pytest.mark.parametrize(
    "text", ['<?xml version="1.0"?>\n<nex:nexml></nex:nexml>', '{"version": "v1", "links": []}']
)
@pytest.mark.parametrize("reader", [tc.read, tc.read_tree])
def test_an_unknown_format_gets_no_advice_about_another(tmp_path, text, reader):
    (path := tmp_path / "file").write_text(text)
    with pytest.raises(tc.TreeDataError, match=r" read\b") as caught:
        reader(path)
    assert not re.search("TrackMate|Auspice|augur", str(caught.value))


def test_each_tree_is_a_lineage(read):
    assert read("(a,b);(c,(d,e));\n[end]").lineage.values.tolist() == [0] * 3 + [1] * 5
    assert read("one(a,b);\ntwo(a,b);").lineage.values.tolist() == ["one"] * 3 + ["two"] * 3
    assert read("same(a,b);\nsame(a,b);").lineage.values.tolist() == [0] * 3 + [1] * 3
    both = tc.concat([read("(a,b);")] * 2, ["first one", "it's"])
    xr.testing.assert_identical(read(both.treecorr.to_newick(format="nexus")), both)


def test_translate_applies_to_tips_only_and_to_its_own_block(read):
    ds = read("""#nexus [a comment; with 'quotes]
        begin data; format symbols="01"; matrix a (01)1 b 10; end;
        BEGIN TREES;
          TRANSLATE 7 'a, b', 100 c [why], x d,;
          TREE * 'first = best' [&lnP=-3] = [&U] ((100,7)100,x,e);
        END;
        begin trees; utree second=(100,7); endblock;""")
    assert ds.name.values.tolist() == ["", "100", "c", "a, b", "d", "e", "", "100", "7"]
    assert ds.lineage.values[[0, -1]].tolist() == ["first = best", "second"]
    assert not ds.data_vars


def test_numbers_without_translate_refer_to_the_taxa(read):
    text = "#NEXUS begin taxa; taxlabels {}; end; begin trees; tree t = (2,1); end;"
    assert read(text.format("a b")).name.values.tolist() == ["", "b", "a"]
    assert read(text.format("2 1")).name.values.tolist() == ["", "2", "1"]


def test_comments_become_variables(read):
    ds = read(
        '(a[&at={1,2},host="bat, [fruit]",state="1",set={"x","y"}]:[&rate=1E-2]1,'
        "b[&at={3,4},flag,!color=#ff0000,]:2[&rate=3,odd=low])[&&NHX:S=root:B=95:odd=1];"
    )
    assert list(ds.data_vars) == ["B", "at_1", "at_2", "rate"]
    np.testing.assert_array_equal(ds.at_2, [np.nan, 2, 4])
    np.testing.assert_array_equal(ds.rate, [np.nan, 0.01, 3])
    assert ds.host.values.tolist() == ["", "bat, [fruit]", ""]
    assert [ds[key].item(1) for key in ("state", "set")] == ["1", '{"x","y"}']
    assert ds.S.item(0) == "root"
    assert "'low' in node 2" in ds.odd.attrs["not_numeric"]
    assert not read("(a[&x=1],b);", comments=False).data_vars


def test_values_with_an_interval_on_inner_nodes_are_marked_as_reconstructed(read):
    tip = "[&x=1,y=2,y_95%_HPD={1,3},at={1,2}]"
    ds = read(f"(a{tip},b{tip})[&x=1,x_95%_HPD={{0,2}},y=2,at={{1,2}},at1_80%HPD_1={{0,2}}];")
    assert set(ds.filter_by_attrs(reconstructed=1)) == {"x", "at_1"}


def test_a_key_with_a_reserved_name_is_neither_lost_nor_mistaken(read):
    ds = read("(a[&time=1],b[&time=2]);")
    assert ds.time_column.values[1:].tolist() == [1, 2]
    assert "time" not in ds.variables


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no tree"),
        ("#NEXUS\nbegin taxa; end;", "holds no tree"),
        ("species,mass\na,1\n", "not a tree"),
        ("species;mass\na;1\n", "line 1"),
        ("((a,b),\n(c,d", r"line 2, column 5.*cut short"),
        ("(a,b));", r"column 6.*'\)' is outside"),
        ("(a,b),c;", "',' is outside"),
        ("(a,b)\n(c,d);", r"line 2, column 1.*';' if it starts another tree"),
        ("(a(x),b);", "single quotes"),
        ("(a:1 b:2);", "'1 b:2' of 'a' is not a number"),
        ("(a:1_0,b:2);", "'1_0' of 'a' is not a number"),
        ("(a\nb,c);", "not one label"),
        ("('a' 'b',c);", "not one label"),
        ("('a','b' [x],'c);", "column 14.*never closed"),
        ("(a[&x=1,b);", "comment is never closed"),
        pytest.param('[&a="]",' * 50_000, "never closed", id="in linear time"),
        ("(a],b);", "closes no comment"),
        ("(a:0,5,b:1,25);", "decimal comma"),
        ("(a[&x=1]:1[&x=2],b);", "two values of 'x'"),
        ("#NEXUS begin trees; translate 1 a, 2 b; tree t = (1,3); end;", "'3' are in neither"),
        ("#NEXUS begin trees; translate 1 a, 1 b; tree t = (1,1); end;", "key '1' twice"),
        ("#NEXUS begin trees; translate 1 a\n2 b\n3 c; tree t = (1,2); end;", "not one label"),
        ("#NEXUS begin trees; tree (a,b); end;", "TREE name ="),
        ("#NEXUS begin trees; tree t = (a,b); (c,d); end;", "not a TREE command"),
    ],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(tc.TreeDataError, match=rf"(?s)tree\.txt.*{message}"):
        read(text)


def test_many_rare_keys_are_refused_before_memory_is_taken(read):
    text = "(" + ",".join(f"t[&k{k}=1]" for k in range(20_000)) + ");"
    with pytest.raises(tc.TreeDataError, match="comments=False"):
        read(text)


def test_a_tree_far_deeper_than_the_stack():
    n = 20_000
    text = "(" * n + "a:1.0" + ",b:1.0):1.0" * n + ";\n"
    ds = tc.read_tree(text)
    assert ds.node_generation.max() == n
    assert ds.treecorr.to_newick() == text


def test_writing_refuses_what_it_cannot_hold():
    series = tc.from_parents([-1, 0], {"size": [[1.0, 2.0], [3.0]]})
    assert series.treecorr.to_newick() == "();\n"
    with pytest.raises(tc.TreeDataError, match=r"with cycles"):
        series.treecorr.to_newick(format="nhx")
    with pytest.raises(ValueError, match="Did you mean 'size'"):
        series.treecorr.to_newick(variables="sise")
    assert tc.from_parents([-1, -1]).treecorr.to_newick() == "'';\n'';\n"


@pytest.mark.parametrize(
    "head",
    ["(a,b);", "\ufeff [&R]\n((a", "#nexus\n", "name(a,b);\nb(", "('a)',b)r:1;(c,d);", "(a,b)\n"],
)
def test_trees_are_recognised(head):
    assert looks_like_tree(head)


@pytest.mark.parametrize(
    "head",
    [
        "",
        "id,x\n1,2",
        "<?xml",
        "(um);(s)\n1;2",
        "x(um);y(um)\n1;2\n",
        "(draft)\nid,x",
        "f(a,b),c\n",
    ],
)
def test_tables_are_not(head):
    assert not looks_like_tree(head)


def test_no_pattern_has_a_possessive_group():
    """Debian 12's Python 3.11.2 matches (...)*+ wrongly, which a later Python would not show."""
    files = list((Path(tc.__file__).parent / "_io" / "trees").glob("*.py"))
    assert files
    assert [file.name for file in files if re.search(r"\)[*+?]\+", file.read_text("utf-8"))] == []


def test_only_tree_data_errors_escape_the_parsers(read):
    samples = [
        "[&R] t((a:1,'b''c':2e-1)95[&x=1,v={1,2},s=\"q\"]:1,c[&&NHX:x=2:y=z]:3);(d,e);",
        "#NEXUS begin taxa; taxlabels a 'b c'; end; begin trees; translate 1 a, 2 'b c';\n"
        "tree t [&l=1] = [&U] (1[&v={1,2}]:1,2[&v={3,4}]:2); end;",
    ]
    pieces = [*"()[]{},:;'\"=&\n \x00\x01\x02_1e-.é²", "inf", "1e999", "node", "9" * 30, "[&"]
    rng, outcomes = random.Random(0), set()
    for _ in range(400):
        text = list(rng.choice(samples))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text))
            text[at : at + rng.choice([0, 0, 1, 1, 5])] = rng.choice([[rng.choice(pieces)], []])
        looks_like_tree("".join(text))
        try:
            read("".join(text)).treecorr.validate()
            outcomes.add("read")
        except tc.TreeDataError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
