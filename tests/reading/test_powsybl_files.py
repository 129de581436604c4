"""CGMES, XIIDM and UCTE files."""

import gzip
import io
import re
import subprocess
import sys
import warnings
import zipfile

import pypowsybl as pp
import pytest
from numpy.testing import assert_allclose

import sable
from sable.cli import main
from tests.reading import iidm
from tests.reading.openloadflow import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

UCTE = """\
##C 2007.05.01
A made-up grid.
##N
##ZCH
SALPHA1  Zürich       0 3 405.00 0.00000 0.00000 -300.00 0.00000 0.00000 -900.00 500.000 -500.00
SBETA_1  Bern         0 0        260.000 80.0000 0.00000 0.00000
SBETA_2  Bern 220     0 2 226.00 140.000 30.0000 -90.000 0.00000 0.00000 -200.00 100.000 -100.00
##ZXX
XGA_BE11 Border       0 0        50.0000 10.0000 0.00000 0.00000
##L
SALPHA1  SBETA_1  1 0 2.1000 24.000 310.0000   1800 North
SALPHA1  SBETA_1  B 0 2.4000 27.000 290.0000   1500 South
SALPHA1  SBETA_1  C 8 2.4000 27.000 290.0000   1500 Spare
SBETA_1  XGA_BE11 1 0 1.0000 9.0000 80.00000   1200 Abroad
##T
SBETA_2  SBETA_1  1 0 225.0 400.0 600.0 0.2000 11.000 -9.00000 3.0000   1500 Step down
##R
SBETA_2  SBETA_1  1 1.250 12   3       0.500 90.00  8  -2       SYMM
"""


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def load(tmp_path):
    def load(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return sable.load(tmp_path / name)

    return load


@pytest.fixture(scope="module")
def xiidm():
    return iidm.sampler().save_to_string("XIIDM")


@pytest.fixture(scope="module")
def profiles():
    network = pp.network.load_from_string("grid.uct", UCTE)
    network.create_extensions("referencePriorities", id="SALPHA1 _generator", priority=1)
    network.remove_elements("SBETA_1  XGA_BE11 1")  # it would need a boundary set
    with zipfile.ZipFile(network.save_to_binary_buffer("CGMES")) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("grid.uct", UCTE),
        ("GRID.UCT", UCTE.replace("\n", "\r\n").encode("latin-1")),
        ("renamed.txt.gz", gzip.compress(UCTE.encode("utf-16"))),
    ],
    ids=["plain", "windows", "compressed"],
)
def test_ucte(load, name, content):
    net = assert_agrees(pp.network.load_from_string("grid.uct", UCTE), load(name, content))
    assert net.buses.name[net.bus_index("SALPHA1")] == "Zürich"
    assert net.branches.circuit.tolist() == ["1", "B", "C", "1", "1"]
    assert net.branches.name[1] == "South"
    assert net.branches.on.tolist() == [True, True, False, True, True]
    assert net.area_names == {1: "CH"}
    assert net.tap_changers.position_range.tolist() == [[-12, 12], [-8, 8]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("260.000", "26O.000", "line 6: P load .*'26O.000'"),
        ("B 0 2.4000", "B 5 2.4000", "line 12: status"),
        ("SBETA_1  XGA", "SGAMA_1  XGA", "line 14: node 1 is 'SGAMA_1'"),
        ("SBETA_2  Bern 220", "SBETA_1  Bern 220", "line 7: node 'SBETA_1' is listed twice"),
        ("  8  -2", "  8 -2.", "line 18: phase tap"),
    ],
)
def test_a_broken_ucte_record_is_refused_with_its_line_and_field(load, old, new, words):
    with pytest.raises(sable.CaseError, match=f"grid.uct: {words}"):
        load("grid.uct", UCTE.replace(old, new))


def test_xiidm_under_any_name_compression_and_encoding(load, xiidm):
    wanted = assert_agrees(iidm.sampler(), load("grid.xiidm", xiidm))
    assert wanted.name == "grid"
    latin = xiidm.replace("UTF-8", "ISO-8859-1").replace("Bus A", "Genève").encode("latin-1")
    for name, content in ("a.xml.gz", gzip.compress(latin)), ("a.zip", zipped({"b/c.iidm": latin})):
        net = load(name, content)
        assert (net.ybus != wanted.ybus).nnz == 0
        assert net.buses.name[0] == "Genève"


def test_a_broken_xiidm_file_is_refused_with_its_place(load, xiidm):
    line = xiidm[: xiidm.index('p0="220.0"')].count("\n") + 1
    with pytest.raises(sable.CaseError, match=f"line {line}: p0 is '2x0'"):
        load("grid.xiidm", xiidm.replace('p0="220.0"', 'p0="2x0"'))
    with pytest.raises(sable.CaseError, match=f"line {line}: "):
        load("grid.xiidm", xiidm[: xiidm.index('p0="220.0"')])
    with pytest.raises(sable.CaseError, match=r"pypowsybl cannot read it.*Nowhere"):
        load(
            "grid.xiidm",
            xiidm.replace('onnectableBus="C"', 'onnectableBus="Nowhere"').replace(
                ' bus="C"', ' bus="Nowhere"'
            ),
        )


def test_cgmes_flat_or_as_archives_within_an_archive(load, profiles):
    flat = zipped(profiles | {"readme.txt": "Not a profile."})
    net = assert_agrees(pp.network.load_from_binary_buffer(io.BytesIO(flat)), load("a.zip", flat))
    shunt = net.branches.g[-1] + 1j * net.branches.b[-1]
    assert shunt != 0
    assert not net.branches.end_shunt[-1].any()  # half of it is at each end
    nested = zipped(
        {f"day/{k}.zip": zipped({name: data}) for k, (name, data) in enumerate(profiles.items())}
    )
    assert_allclose(load("b.zip", nested).ybus.toarray(), net.ybus.toarray())


def at_time(profiles, time, keeps=("EQ",)):
    """These profiles as the state of another time, with ids and names of their own."""
    changed = {}
    for name, content in profiles.items():
        if not any(kind in name for kind in keeps):
            content = re.sub(rb"(?<=scenarioTime>)[^<\s]+", time.encode(), content)
            content = content.replace(
                b'FullModel rdf:about="', f'FullModel rdf:about="{time}'.encode()
            )
            name = f"{time.replace(':', '')}/{name}"
        changed[name] = content
    return changed


@pytest.mark.parametrize("keeps", [("EQ",), ("EQ", "TP", "SV"), ("EQ", "SSH"), ()])
def test_cgmes_with_several_hours_is_refused_with_their_list(load, profiles, monkeypatch, keeps):
    monkeypatch.setattr(pp.network, "load_from_binary_buffer", None)
    hours = [f"2030-01-01T{hour:02}:30:00Z" for hour in range(24)]
    day = {k: v for hour in hours for k, v in at_time(profiles, hour, keeps).items()}
    with pytest.raises(sable.CaseError, match="several states.*" + ".*".join(hours)):
        load("day.zip", zipped(day))


def test_cgmes_with_two_versions_of_one_hour_needs_one_to_supersede_the_other(load, profiles):
    (name,) = (each for each in profiles if "SSH" in each)
    old = profiles[name].decode()
    model = re.search(r'FullModel rdf:about="([^"]+)', old)[1]
    new = old.replace(model, "urn:uuid:new").replace("Consumer.p>260<", "Consumer.p>200<")
    with pytest.raises(sable.CaseError, match="several states"):
        load("grid.zip", zipped(profiles | {"new_SSH.xml": new}))
    tag = f'<md:Model.Supersedes rdf:resource="{model}"/></md:FullModel>'
    files = profiles | {"new_SSH.xml": new.replace("</md:FullModel>", tag), "copy/" + name: old}
    assert load("grid.zip", zipped(files)).pd.sum() == pytest.approx(3.4)


def test_cgmes_with_two_areas_opens_only_if_they_are_of_one_hour(load, profiles):
    other = pp.network.create_ieee9()
    authority = {"iidm.export.cgmes.modeling-authority-set": "other.example"}
    with zipfile.ZipFile(other.save_to_binary_buffer("CGMES", authority)) as archive:
        theirs = {f"other_{name}": archive.read(name) for name in archive.namelist()}
    noon = at_time(profiles, "2030-01-01T12:00:00Z")
    with pytest.raises(sable.CaseError, match="several states"):
        load("grid.zip", zipped(noon | at_time(theirs, "2030-01-01T12:15:00Z")))
    with warnings.catch_warnings(action="ignore", category=sable.CaseWarning):
        net = load("grid.zip", zipped(noon | at_time(theirs, "2030-01-01T13:00:00+01:00")))
    assert net.n_bus == 3 + 9


def test_cgmes_without_its_set_points_says_what_is_missing(load, profiles):
    (equipment,) = [content for name, content in profiles.items() if "EQ" in name]
    with pytest.raises(sable.CaseError, match=r"damaged\.xml: line 1"):
        load("grid.zip", zipped(profiles | {"damaged.xml": "<rdf:R"}))
    with pytest.raises(sable.CaseError, match="SSH"):
        load("grid_EQ.xml", equipment)
    with pytest.raises(sable.CaseError, match="SSH"):
        load(
            "grid.zip", zipped({name: data for name, data in profiles.items() if "SSH" not in name})
        )


@pytest.mark.parametrize(
    ("inserted", "words"),
    [("<a>" * 40 + "</a>" * 40, "nesting passes"), (None, "cannot have a DOCTYPE")],
)
def test_the_limits_apply_before_pypowsybl_sees_a_file(
    load, xiidm, profiles, monkeypatch, inserted, words
):
    def spoiled(text):
        if inserted:
            return text[: text.rindex("</")] + inserted + text[text.rindex("</") :]
        return text.replace("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>', 1)

    monkeypatch.setattr(pp.network, "load_from_binary_buffer", None)
    name = next(name for name in profiles if "SSH" in name)
    with pytest.raises(sable.CaseError, match=f"{name}: line .*{words}"):
        load("grid.zip", zipped(profiles | {name: spoiled(profiles[name].decode())}))
    with pytest.raises(sable.CaseError, match=words):
        load("grid.xiidm.gz", gzip.compress(spoiled(xiidm).encode()))


def test_the_commands_name_things_as_the_file_does(tmp_path, xiidm, capsys):
    (tmp_path / "grid.xiidm").write_text(xiidm)
    for command in ("info", "solve", "n1"):
        assert main([command, str(tmp_path / "grid.xiidm")]) == 0
    assert "Bus " in capsys.readouterr().out


def test_a_missing_extra_is_named(tmp_path):
    (tmp_path / "grid.uct").write_text(UCTE, "utf-8")
    code = "import sys, sable.cli; sys.modules['pypowsybl'] = None; sys.exit(sable.cli.main())"
    ended = subprocess.run(
        [sys.executable, "-c", code, "info", tmp_path / "grid.uct"], capture_output=True
    )
    assert ended.returncode == 2
    assert b"pip install 'sable-powerflow[powsybl]'" in ended.stderr


def test_a_ucte_coupler_is_a_tie_with_its_limit(tmp_path):
    node = "SBETA_11 Bern B       0 0        10.0000 0.00000 0.00000 0.00000\n"
    coupler = "SBETA_1  SBETA_11 1 2 0.0000 0.0000 0.000000   2000 Coupler\n"
    path = tmp_path / "case.uct"
    path.write_text(UCTE.replace("##ZXX", node + "##ZXX").replace("##T", coupler + "##T"), "utf-8")
    net = sable.load(path)
    ties = net.branches.take(net.branches.ties)
    assert ties.name.tolist() == ["Coupler"]
    assert [*ties.from_bus, *ties.to_bus] == net.bus_index(["SBETA_1", "SBETA_11"]).tolist()
    assert_allclose(100 * ties.rating, [[3**0.5 * 380 * 2] * 2])
