"""Nextstrain's JSON and PhyloXML."""

import gzip
import json

import numpy as np
import pytest
from tracker_files import by_name, save

import treecorr_xr as tc

XML = """<?xml version="1.0" encoding="{encoding}"?>
<!-- (a comment, with brackets); -->
<phyloxml xmlns="http://www.phyloxml.org"><phylogeny rooted="true"><name>pets</name>
<clade>
  <clade branch_length="2"><confidence type="bootstrap">89</confidence>
    <clade><name>é  b</name><branch_length>1e-1</branch_length>
      <property ref="my:mass" datatype="xsd:double" unit="SI:kg" applies_to="clade"> 4.5 </property>
      <property ref="my:code" datatype="xsd:string" applies_to="clade">007</property>
      <property ref="my:wild" datatype="xsd:boolean" applies_to="clade">false</property></clade>
    <clade branch_length="1"><taxonomy><scientific_name>Felis catus</scientific_name></taxonomy>
      <distribution><point geodetic_datum="WGS84"><lat>47.5</lat><long>8.7</long></point>
      </distribution></clade>
  </clade>
  <clade branch_length="3"><name>ox</name><sequence><name>ADH</name></sequence>
    <property ref="my:mass" datatype="xsd:integer" unit="SI:kg" applies_to="clade">700</property>
  </clade>
</clade></phylogeny></phyloxml>
"""
UTF8 = XML.format(encoding="UTF-8")


def test_auspice(shared_data):
    path = shared_data.parent / "cases" / "phylo" / "auspice.json"
    ds = tc.read(path)
    assert ds.treecorr.to_newick() == "((v/1:2.0,v/2:1.0)N1:1.0,v/3:4.0)N0;\n"
    np.testing.assert_array_equal(ds.escape, [np.nan, np.nan, 0, 0.5, 0.3])
    dated = tc.read(path, length="num_date")
    np.testing.assert_allclose(dated.branch_length, [np.nan, 0.5, 0.5, 0.7, 1.5])
    with pytest.raises(tc.TreeDataError, match="Did you mean 'num_date'"):
        tc.read(path, length="numdate")
    with pytest.raises(ValueError, match="does not apply"):
        tc.read_tree("(a,b);", length="div")


def test_auspice_with_several_deep_trees_and_dates_only(tmp_path):
    step = '{"name": "n%d", "node_attrs": {"num_date": {"value": %d}}, "children": ['
    deep = "".join(step % (k, 2 * k) for k in range(1500)) + "]}" * 1500
    attrs = {"host": {"value": "1", "confidence": {"1": 0.9}}, "accession": "K7", "vaccine": {}}
    text = f'{{"tree": [{deep}, {json.dumps({"name": "z", "node_attrs": attrs})}]}}'
    ds = tc.read(save(tmp_path, "a.json.gz", gzip.compress(text.encode())))
    assert ds.lineage.values.tolist() == [0] * 1500 + [1]
    assert (ds.branch_length[1:-1] == 2).all() and not ds.num_date.attrs
    assert (by_name(ds, "host")["z"], by_name(ds, "accession")["z"]) == ("1", "K7")


def test_auspice_ancestors_are_marked_as_reconstructed(tmp_path):
    tree = {"node_attrs": {"x": 1}, "children": [{"node_attrs": {"x": 2, "y": 3}}]}
    ds = tc.read(save(tmp_path, "a", json.dumps({"tree": tree})))
    assert (ds.x.attrs, ds.y.attrs) == ({"reconstructed": 1}, {})


def test_auspice_numbers_that_are_stored_as_text(tmp_path):
    meta = {"colorings": [{"key": "titer", "type": "continuous"}]}
    tree = {"node_attrs": {"titer": {"value": "2.5"}}}
    assert tc.read(save(tmp_path, "a", json.dumps({"meta": meta, "tree": tree}))).titer == 2.5


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "ISO-8859-1"])
def test_phyloxml(tmp_path, encoding):
    ds = tc.read(save(tmp_path, "a.xml", XML.format(encoding=encoding).encode(encoding)))
    assert ds.treecorr.to_newick() == "(('é b':0.1,'Felis catus':1.0):2.0,ox:3.0);\n"
    assert set(ds.lineage.values) == {"pets"} and ds.mass.units == "kg"
    np.testing.assert_array_equal(ds.mass, [np.nan, np.nan, 4.5, np.nan, 700])
    assert (ds.bootstrap[1], ds.code[2], ds.wild[2], ds.lat[3]) == (89, "007", 0, 47.5)


def test_traits_join_either(tmp_path):
    traits = save(tmp_path, "traits", "species,x\nox,1.5\né b,2\nFelis catus,3\n")
    ds = tc.read(save(tmp_path, "a.xml", UTF8), traits=traits, comments=False)
    assert list(ds.data_vars) == ["x"] and by_name(ds, "x")["ox"] == 1.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"version": "v2", "tree": {"name": "a", ', "not valid JSON"),
        ('// from a chat\n{"tree": {}}', "not valid JSON.*line 1"),
        ('{"nodes": {}}', "JSON.* read"),
        ('{"tree": {"name": "r", "children": [7]}}', "no tree of Auspice's"),
        ('{"tree": {"node_attrs": {"div": "far"}}}', "must hold numbers"),
        ('{"tree": []}', "holds no tree"),
        ('{"tree": ' + "[" * 100_000, "not valid JSON"),
        (UTF8[:-30], "not well-formed"),
        (UTF8.replace(">700<", ">7,5<"), "'ox' has a faulty value.*'7,5'"),
        (UTF8.replace("SI:kg", "SI:g", 1), "my:mass is in kg, but in g"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><phyloxml>&a;</phyloxml>', "entities"),
        ("<phyloxml/>", "holds no tree"),
    ],
    ids=range(12),
)
def test_faults(tmp_path, text, message):
    with pytest.raises(tc.TreeDataError, match=message):
        tc.read(save(tmp_path, "tree", text))
