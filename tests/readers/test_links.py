"""Links, patches and their starts, in every form that people have them."""

import pickle
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from metapop import ScenarioError, load_scenario
from metapop.scenario.archive import packed
from metapop.scenario.network import assembling
from metapop.scenario.network.describing import describe_network
from metapop.scenario.saving import data_digests, scenario_files

NAMES = ["spring", "old ford", "mouth"]
# Row = from.
RIVER = np.array([[0, 0.5, 0.25], [0, 0, 2], [0, 0, 0]])
LINKS = [["spring", "old ford", 0.5], ["spring", "mouth", 0.25], ["old ford", "mouth", 2]]
PATCHES = pd.DataFrame({"patch": NAMES})


def scenario(initial=None, fitness=1, **network):
    game = {"strategies": ["a", "b"], "fitness": [fitness, 0]}
    sections = {"game": game, "network": network, "initial": initial or {"x": [0.5, 0.5]}}
    return load_scenario({**sections, "mixing": {"rate": 1}, "run": {"duration": 1}})


def matrix_of(spec):
    links = spec.network.incoming
    found = np.zeros((spec.network.size,) * 2)
    found[links.others, links.owners] = links.weights
    return found.tolist()


def notes_of(spec):
    return [note for note in spec.notes if note.startswith("network")]


def refused(message):
    return pytest.raises(ScenarioError, match=".*".join(map(re.escape, message.split("…"))))


def assert_is_river(spec):
    assert (spec.network.names.tolist(), matrix_of(spec)) == (NAMES, RIVER.tolist())
    assert spec.network.is_directed
    assert not notes_of(spec)


@pytest.mark.parametrize(
    "text",
    [
        "From,To,Weight\nspring ,old  ford,0.5\nspring,mouth,0.25\nold ford,mouth,2",
        "weight,target,source\n0.5,old ford,spring\n0.25,mouth,spring\n2,mouth,old ford",
        ",mouth,spring,old ford\nspring,0.25,-,0.5\nold ford,2,0,0\nmouth,,0,0",
        "from,spring,old ford,mouth\nspring,0,0.5,0.25\nold ford,0,0,2\nmouth,0,0,0",
    ],
)
def test_links_as_people_save_them(saved, text):
    assert_is_river(scenario(edges=saved(text), directed=True))


def test_names_alone_as_people_save_them(saved):
    spec = scenario(edges=saved("from,to\nspring,old ford\nold ford,mouth"))
    assert matrix_of(spec) == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert scenario(patches=saved("patch\nspring\nold ford\nmouth")).network.names.tolist() == NAMES


@pytest.mark.parametrize(
    "text",
    [
        '"P" "Q"\n"P" 0 1\n"Q" 2 0',
        "P\tQ\nP\t0\t1\nQ\t2\t0",
        '"1","2"\n"1",0,1\n"2",2,0',
        ",1,2\n1,0,1\n2,2,0",
        ",source,target\nsource,0,1\ntarget,2,0",
        '"","from","to","weight"\n"1","P","Q",1\n"2","Q","P",2',
        "from,to,weight\nsource,target,1\ntarget,source,2",
    ],
)
def test_forms_that_look_alike(written, text):
    assert matrix_of(scenario(edges=written(text), directed=True)) == [[0, 1], [2, 0]]


@pytest.mark.parametrize(
    "network",
    [
        {"edges": LINKS, "directed": True},
        {"edges": pd.DataFrame(LINKS, columns=["from", "to", "weight"]), "directed": True},
        {"edges": pd.DataFrame(RIVER, NAMES, NAMES)},
        {"edges": pd.DataFrame(RIVER, NAMES, NAMES).reset_index()},
        {"edges": pd.DataFrame(RIVER, NAMES, NAMES)[::-1], "patches": PATCHES},
        {"edges": nx.DiGraph([(a, b, {"weight": w}) for a, b, w in LINKS])},
        {"edges": nx.DiGraph([(a, b, {"weight": w}) for a, b, w in LINKS[::-1]]), "patches": PATCHES},
        {"edges": RIVER, "patches": pd.DataFrame(index=NAMES)},
        {"edges": sparse.csc_array(RIVER), "patches": PATCHES},
        {"edges": sparse.lil_matrix(RIVER), "patches": PATCHES.set_index("patch")},
    ],
)
def test_objects_from_python(network):
    assert_is_river(scenario(**network))


def test_an_array_stays_a_matrix_in_an_override():
    spec = load_scenario(scenario(edges=[[1, 2]]), {"network.edges": RIVER})
    assert (spec.network.names.tolist(), matrix_of(spec)) == ([1, 2, 3], RIVER.tolist())


def test_a_graph_brings_its_attributes():
    graph = nx.MultiGraph([((0, 1), (0, 0)), ((0, 1), (0, 0)), ((0, 0), (0, 0))])
    graph.nodes[0, 1].update(food=3, pos=[7], some=1, colour="red")
    graph.nodes[0, 0].update(food=4, pos=[8], colour="blue")
    spec = scenario(edges=graph)
    assert (spec.network.names.tolist(), matrix_of(spec)) == (["(0, 1)", "(0, 0)"], [[0, 2], [2, 1]])
    assert {name: row.tolist() for name, row in spec.network.columns.items()} == {"y": [7, 8], "food": [3, 4]}
    turned = scenario(edges=graph, patches=pd.DataFrame({"patch": ["(0, 0)", "(0, 1)"]}))
    assert turned.network.columns["food"].tolist() == [4, 3]
    with refused("node 2: some is empty"):
        scenario(edges=graph, fitness="some")


@pytest.mark.parametrize(
    ("edges", "names"),
    [
        ([[3, "1"], [1.0, 2]], [3, 1, 2]),
        ([["01", 1]], ["01", "1"]),
        ([["Lattice", "NA"]], ["Lattice", "NA"]),
        (pd.DataFrame({"from": [3.0, 1.0], "to": ["1", "sea"]}), ["3", "1", "sea"]),
        (pd.DataFrame({"from": [2**59], "to": [2**59 + 1]}), [2**59, 2**59 + 1]),
        (pd.DataFrame({"from": ["e\u0301"], "to": ["\u00e9"]}), ["\u00e9"]),
    ],
)
def test_names(edges, names):
    assert scenario(edges=edges).network.names.tolist() == names


@pytest.mark.parametrize(
    ("edges", "directed", "note"),
    [
        ([[1, 2, 3], [2, 1, 3], [3, 3]], None, ""),
        ([[1, 2, 3], [2, 1, 3], [3, 3], [2, 3, 0]], None, "link 1 and link 2 .* network.directed = true"),
        ([[1, 2, 3], [2, 1, 3], [3, 3], [2, 3, 0]], False, ""),
        ([[1, 2, 3], [3, 3], [1, 2, 3]], False, "link 1 and link 3 .* counts once"),
    ],
)
def test_a_link_listed_twice_counts_once(edges, directed, note):
    spec = scenario(edges=edges, directed=directed)
    assert matrix_of(spec) == [[0, 3, 0], [3, 0, 0], [0, 0, 1]]
    assert [bool(re.search(note, found)) for found in notes_of(spec)] == [True] * bool(note)


def test_a_column_that_may_be_the_weights_is_pointed_out(written):
    assert '"rate"' in notes_of(scenario(edges=written("from,to,rate\nP,Q,0.1")))[0]


def test_a_symmetric_matrix_goes_both_ways():
    assert (
        scenario(edges=RIVER + RIVER.T).network
        == scenario(edges=[[1, 2, 0.5], [1, 3, 0.25], [2, 3, 2]]).network
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to\nP,Q\n,Q\nQ,R", "line 3: from is empty"),
        ("from,to\nP,Q\nR,", "line 3: to is empty"),
        ("from,to,weight\nP,Q,1\nQ,R,-1", 'line 3: weight is "-1"'),
        ("from,to,weight\nP,Q,1\nQ,R,high", 'line 3: weight is "high"'),
        ("from,to,weight\nP,Q,1\nQ,R,", "line 3: weight is empty"),
        ("from,to,weight\nP,Q,1\nQ,R,1\nQ,P,2", "line 2 and line 4…different weights…directed = true"),
        ("from,to\nFord,Q\nQ,ford", '"Ford" in line 2 and "ford" in line 3 differ only in letter case'),
        ("from,to\n", "has no links"),
        ("start,end\nP,Q", 'no column named "from" or "to"'),
        ("1 2\n2 3\n3 1", 'no column named "from" or "to"'),
        ("0,1,0\n1,0,1\n0,1,0", "names on its rows and columns"),
        (",P,Q,R\nP,0,1,1\nQ,1,0,1", "2 rows and 3 columns, so it is not square"),
        (",P,Q\nP,0,1\nR,1,0", 'line 3: its label is "R"…headed "Q"'),
        (",P,P\nP,0,1\nQ,1,0", 'line 3: its label is "Q"…headed "P"'),
        (",P,Q\nP,0,1\nP,1,0", 'line 2 and line 3 both give the patch "P"'),
        (",P,Q\nP,0,1\nQ,-1,0", 'line 3: the entry under "P" is "-1"'),
        (",P,Q\nP,0,\nQ,1,0", 'line 2: the entry under "Q" is empty'),
    ],
)
def test_bad_links_are_refused_by_line(written, text, message):
    with refused(f"network.edges: …table.txt: …{message}"):
        scenario(edges=written(text))


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ({"edges": [["spring", "Mouth"]], "patches": PATCHES}, 'link 1: to is "Mouth"…did you mean "mouth"'),
        ({"edges": nx.Graph([("sea", "mouth")]), "patches": PATCHES}, 'node 1: patch is "sea"'),
        ({"edges": nx.Graph([(1, "1")])}, "node 1 and node 2 both give"),
        ({"edges": nx.Graph([(1, 2, {"weight": -1})])}, 'edge 1: weight is "-1"'),
        ({"edges": nx.Graph()}, "has no patches"),
        ({"edges": nx.path_graph(2), "directed": True}, "network.directed: is true"),
        ({"edges": RIVER, "directed": False}, "network.directed: is false…not symmetric"),
        ({"edges": RIVER[:2]}, "not square"),
        ({"edges": sparse.csr_array(-RIVER)}, "[0, 1] is -0.5"),
        ({"edges": np.full((2, 2), np.nan)}, "[0, 0] is nan"),
        ({"edges": np.eye(2), "patches": PATCHES}, "has 2 rows, and network.patches has 3"),
        ({"edges": sparse.coo_array((10**10, 10**10))}, "10,000,000,000 patches"),
        ({"edges": ["P", "Q"]}, "link 1 is P; give two patches"),
        ({"edges": [["P", None]]}, "link 1: to is empty"),
        ({"edges": 3}, "give a file"),
        ({"edges": "absent.csv"}, "network.edges: …absent.csv: cannot be read"),
        ({"patches": pd.DataFrame({"patch": [1, 2, 1]})}, "network.patches: …row 1 and row 3 both give"),
        ({"patches": pd.DataFrame({"site": ["P"]})}, 'no column named "patch"'),
    ],
)
def test_bad_objects_are_refused(network, message):
    with refused(message):
        scenario(**network)


def test_a_link_that_goes_both_ways_counts_twice_against_the_limit(monkeypatch):
    monkeypatch.setattr(assembling, "MAX_LINKS", 3)
    with refused("has 4 links"):
        scenario(edges=[[11, 12], [12, 13]])


def test_a_bad_cell_matters_only_in_a_column_that_is_read(saved):
    path = saved("patch,Y (km),food,depth,a,kind\nP,0.5,1.5,2,1,wet\nQ,1,2,NA,0,dry\nR,2,3,4,0,dry")
    columns = scenario(patches=path, fitness="food").network.columns
    assert {name: row.tolist() for name, row in columns.items()} == {"y": [0.5, 1, 2], "food": [1.5, 2, 3]}
    with refused('network.patches: …depth is "NA"'):
        scenario(patches=path, fitness="depth")


def test_a_file_is_read_again_only_if_it_changed(written):
    first = scenario(edges=written("from,to\nP,Q"))
    assert scenario(edges=written("from,to\nP,Q")).network is first.network
    assert data_digests(scenario(edges=written("from,to\nP,R"))) != data_digests(first)


ODD = pd.DataFrame({"patch": ["a", "A", "Total"]})


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("patch,y,a,b\nTotal,3,1,3\nA,2,1,1\na,1,0,2", {"unit": "counts"}),
        ("year,patch,a,food\n1990,Total,0.25,7\n1991,a,0,7\n1992,A,0.5,9", {}),
        ("patch,strategy,seen,food\nA,a,1,5\nA,b,1,5\na,b,2,6\nTotal,a,1,7\nTotal,b,3,7", {}),
        (
            "day,pond,p\n0,A,50%\n0,a,0%\n0,Total,25%\n1,a,9%",
            {"select": {"day": 0}, "columns": {"site": "pond", "a": "p"}},
        ),
    ],
)
def test_starts_follow_the_patches(saved, text, keys):
    spec = scenario({"file": saved(text), **keys}, patches=ODD)
    assert spec.initial.components[0].states.tolist() == [[0, 0.5, 0.25], [1, 0.5, 0.75]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("patch,a\n1,0\n2,1\n4,1", 'line 4: patch is "4", which is not among the patches 1, 2, 3'),
        ("patch,a\n1,0\n2,1\n3,1\n2,0", 'line 3 and line 5 both give the patch "2"'),
        ("patch,a\n1,0\n3,1", "has no row for the patch 2"),
        ("a,b\n1,0\n0,1\n0,1", 'no column named "patch"'),
    ],
)
def test_bad_starts_are_refused(written, text, message):
    with refused(f"initial.file: …{message}"):
        scenario({"file": written(text)}, shape="ring", size=3)


def test_an_array_of_starts_goes_in_order():
    x = np.array([[0, 1], [0.5, 0.5], [1, 0]])
    assert scenario({"x": x}, patches=ODD).initial.components[0].states.tolist() == x.T.tolist()
    with refused("has 2 rows for 3 patches"):
        scenario({"x": x[:2]}, patches=ODD)


AWKWARD = pd.DataFrame({"food": [1.125, 1 / 3, 1e-300], "patch": ["=1+1", "007", "#2: NA"], "y": [3, 1, 2]})


@pytest.mark.parametrize(
    "network",
    [
        {"edges": RIVER / 3, "patches": AWKWARD},
        {"edges": RIVER + RIVER.T + np.eye(3)},
        {"edges": nx.DiGraph([(5, 2**59), (2**59, 5), (0, 0)])},
        {"patches": AWKWARD},
        {"shape": "lattice", "size": 3},
    ],
)
def test_a_saved_scenario_reads_back_the_same(tmp_path, network):
    spec = scenario({"x": np.array([[0.1, 0.9], [1 / 3, 2 / 3], [1, 0]]), "mutant": "a"}, **network)
    (tmp_path / "saved.zip").write_bytes(packed(scenario_files(spec)))
    for again in (load_scenario("saved.zip"), pickle.loads(pickle.dumps(spec))):
        assert again.network.digest == spec.network.digest
        assert (data_digests(again), again.terms, again.notes) == (data_digests(spec), spec.terms, spec.notes)


def test_check_says_which_way_links_run_and_who_has_none():
    patches = pd.DataFrame({"patch": [*NAMES, *"PQRSTUV"], "food": range(10)})
    network = scenario(edges=[*LINKS, ["P", "P"]], patches=patches, directed=True).network
    assert list(describe_network(network)) == [
        "10 patches; 4 links, 1 from a patch to itself",
        "links go one way: that from spring to old ford, of weight 0.5, "
        "brings individuals of spring into old ford",
        "neighbours of a patch: 0 to 2 in and 0 to 2 out; weights 0.25 to 2",
        "food: 0 to 9",
        "no links to other patches: P, Q, R, S, T and 2 more",
        "no link leads to: spring",
    ]
    assert next(describe_network(scenario(shape="star", size=5).network)) == "5 patches in a star; 4 links"
