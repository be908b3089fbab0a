"""A script is untrusted. The filter is tried with nothing beneath it, and the child's confinement with no filter."""

import io
import os
import subprocess
import sys
import zipfile

import pytest
from dss import DSS

from solver_core.formats.inputs import InputFile, ReadOptions
from solver_core.formats.networks import import_network
from solver_core.formats.opendss import launch
from solver_core.formats.opendss.folder import DiskFolder, ScriptError, ZipFolder
from solver_core.formats.opendss.script import Script
from solver_core.formats.opendss.vocabulary import Vocabulary
from tests.formats.support import file, refusal_of, zipped

CIRCUIT = "clear\nnew circuit.c basekv=11\nnew line.l bus1=sourcebus bus2=b\nnew load.x bus1=b kv=11 kw=9\n"


@pytest.fixture(scope="module")
def words():
    return Vocabulary(DSS)


@pytest.fixture
def run(tmp_path, words):
    """Runs statements in tmp_path/model. Beside that folder lies secret.txt, which is both a script and an array."""
    model, scratch = tmp_path / "model", tmp_path / "scratch"
    model.mkdir(), scratch.mkdir()
    (tmp_path / "secret.txt").write_text("7\n")
    DSS.AllowChangeDir = DSS.AllowEditor = DSS.AllowForms = False
    DSS.DataPath = str(scratch)

    def run(statements, most_bytes=10**6):
        (model / "master.dss").write_text(CIRCUIT + statements.replace("TMP", str(tmp_path)))
        script = Script(DSS, words, DiskFolder(model, most_bytes, None), scratch)
        script.run(("master.dss",))
        return script

    return run


@pytest.mark.parametrize(
    ("statements", "cause"),
    [
        ("DOScmd echo", "runs a program"),
        ('"dos" echo', "runs a program"),
        ("var @c=doscmd\n@c echo", "runs a program"),
        ("new generator.g bus1=b usermodel=a.so", "loads a program"),
        ("new generator.g bus1=b\n~ shaftm=a.so", "loads a program"),
        ("new generator.g bus1=b d=1 a.so", "loads a program"),
        ("new storage.s bus1=b\nStorage.s.DynaD=a.so", "loads a program"),
        ("new pvsystem.p bus1=b\nbatchedit pvsystem..* 'userm'=a.so", "loads a program"),
        ("new pvsystem.p bus1=b\nusermodel=a.so", "loads a program"),
        ("redirect ../secret.txt", "lies outside"),
        ("redirect ../nothing.txt", "lies outside"),
        ("comp (..\\secret.txt)", "lies outside"),
        ("redirect 'TMP/secret.txt'", "lies outside"),
        ("redirect TMP/model/../secret.txt", "lies outside"),
        ("redirect C:\\models\\a.dss", "lies outside"),
        ("var @p=../secret.txt\nredirect @p", "lies outside"),
        ("cd ..\nredirect secret.txt", "was not found"),
        ("set datapath=TMP\nredirect secret.txt", "was not found"),
        ("new loadshape.s npts=1 mult=(file=../secret.txt)", "lies outside"),
        ('new loadshape.s npts=1 mult=[ "file" = "TMP/secret.txt" col=1]', "lies outside"),
        ("new loadshape.s 1 1 {sng=../secret.txt}", "lies outside"),
        ("new loadshape.s npts=1 csv=../secret.txt", "lies outside"),
        ("new loadshape.s npts=1 stddev=1 ../secret.txt", "lies outside"),
        ("new loadshape.s npts=1\nmore d=../secret.txt", "lies outside"),
        ("new loadshape.s npts=1\nloadshape.s.pqcsvfile=../secret.txt", "lies outside"),
        ("new xycurve.s npts=1\nedit xycurve.s xarray=(dblfile=../secret.txt)", "lies outside"),
        ("var @a=(file=../secret.txt)\nnew loadshape.s npts=1 mult=@a", "lies outside"),
        ("new loadshape.s npts=1 mult=(1 file=../secret.txt)", "must be a value"),
        ("new loadshape.s npts=1 mult=@lastfile", "has no value"),
        ("set voltagebases=(file=../secret.txt)", "lies outside"),
        ("solve voltagebases=(file=../secret.txt)", "lies outside"),
        ("remove line.l editstring=(yearly=s)", "must be a plain value"),
        ("redirect master", "does a file call itself"),
        ("reduce", "rewrites the circuit"),
        ("new load.y colour=red", "'colour' is no property of a load"),
    ],
)
def test_the_filter_refuses(run, statements, cause):
    with pytest.raises(ScriptError, match=cause):
        run(statements)


def test_no_statement_writes_a_file(run, tmp_path):
    script = run(
        "new loadshape.s npts=1 mult=[1] action=dblsave\n~ act=s\nloadshape.s.action=sng\n"
        "new generator.g bus1=b kv=11 debugtrace=yes\nnew energymeter.m line.l 1\nnew monitor.m line.l\n"
        "set recorder=yes log=yes querylog=yes tracecontrol=yes demandinterval=yes\nsolve\n"
        "edit energymeter.m action=save\nedit energymeter.m action=zonedump\n"
        "export voltages TMP/out.csv\nexp currents\nshow voltages\nsave circuit dir=TMP/saved\ndump\ndistribute\n"
        "//!AltDSS export voltages\nsolve mode=harmonics\nalignfile master.dss\n? load.x.kw"
    )
    assert sorted(path.name for path in tmp_path.rglob("*") if path.is_file()) == ["master.dss", "secret.txt"]
    assert all(name in script.notes[0] for name in ("export", "save", "set recorder", "a loadshape's action"))


def test_a_value_cannot_close_its_own_quotes(run):
    with pytest.raises(ScriptError, match="must be a value"):
        run("new loadshape.s npts=1\nloadshape.s.interval='1\" csvfile=\"../secret.txt'")


def test_a_link_may_not_lead_out(run, tmp_path):
    (tmp_path / "model/link.txt").symlink_to(tmp_path / "secret.txt")
    (tmp_path / "model/up").symlink_to(tmp_path)
    os.mkfifo(tmp_path / "model/pipe")
    for path, cause in (("link.txt", "leads out"), ("up/secret.txt", "leads out"), ("pipe", "no plain file")):
        with pytest.raises(ScriptError, match=cause):
            run(f"new loadshape.s npts=1 mult=(file={path})")


def test_paths_are_found_as_on_windows(run, tmp_path):
    (tmp_path / "model/Shapes (new)").mkdir()
    (tmp_path / "model/Shapes (new)/Day.CSV").write_text("hour,kW\r\n1,0.5\r\n2,0.25\r\n", encoding="utf-16")
    (tmp_path / "model/Shapes (new)/All.DSS").write_text("new loadshape.s npts=2 mult=(file=day.csv col=2 header=yes)")
    run('Redirect ".\\shapes (NEW)\\all"')
    DSS.ActiveCircuit.LoadShapes.Name = "s"
    assert list(DSS.ActiveCircuit.LoadShapes.Pmult) == [0.5, 0.25]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,5\n0,25\n1\n", "seems to have decimal commas"),
        ("1;0.5\n2;0.25\n", "row 1, has a semicolon"),
        ("0.5\n\n0.25\n", "row 2, has no value in column 1"),
    ],
)
@pytest.mark.parametrize("form", ["mult=(file=s.csv)", "csvfile=s.csv"])
def test_a_file_that_opendss_would_read_as_zeros_is_refused(run, tmp_path, content, cause, form):
    (tmp_path / "model/s.csv").write_text(content)
    with pytest.raises(ScriptError, match=cause):
        run(f"new loadshape.s npts=3 {form}")


def test_a_short_file_is_noted_and_whole_hours_are_no_decimals(run, tmp_path):
    (tmp_path / "model/s.csv").write_text("12,5\n24,7\n\n")
    assert run("new loadshape.s npts=3 interval=0 csvfile=s.csv").notes == [
        "s.csv has only 2 of the 3 points of loadshape.s."
    ]
    assert list(DSS.ActiveCircuit.LoadShapes.Pmult) == [5, 7]


def test_a_code_with_no_rating_leaves_a_line_its_own(run):
    run("new linecode.c r1=1\nnew line.m bus1=b bus2=c normamps=90\n~ linecode=c\nnew line.n bus1=c bus2=d linecode=c")
    assert [line.NormAmps for line in DSS.ActiveCircuit.Lines] == [-1, 90, -1]


def test_files_that_call_each_other_over_and_over_are_stopped(run, tmp_path):
    for level in range(20):
        (tmp_path / f"model/{level}.dss").write_text(f"redirect {level + 1}\n" * 9 if level < 19 else "")
    with pytest.raises(ScriptError, match="max_unzipped_bytes"):
        run("redirect 0", most_bytes=100_000)


def test_a_zip_gives_only_its_own_members_and_only_so_much():
    members = {"m.dss": CIRCUIT, "../up.dss": "", "big.txt": "0\n" * 10**6}
    folder = ZipFolder(zipfile.ZipFile(io.BytesIO(zipped(members).data)), 100_000, None)
    with pytest.raises(ScriptError, match="lies outside"):
        folder.find("../up.dss", ())
    with pytest.raises(ScriptError, match="max_unzipped_bytes"):
        folder.read(("big.txt",))
    packed = zipfile.ZipFile(io.BytesIO(zipped(members, zipfile.ZIP_BZIP2).data))
    with pytest.raises(ScriptError, match="unusual compression"):
        ZipFolder(packed, 100_000, None).read(("m.dss",))


def test_an_upload_cannot_read_beside_a_file_of_its_name(tmp_path):
    (tmp_path / "circuit.dss").write_text(CIRCUIT)
    upload = InputFile(str(tmp_path / "master.dss"), b"redirect circuit.dss\n")
    assert "'circuit.dss' was not found among the files given" in refusal_of(import_network, [upload])


def test_a_script_is_bounded_in_memory_and_in_time(monkeypatch):
    greedy = file(CIRCUIT + "new loadshape.s npts=100000000 mult=[1]", "m.dss")
    monkeypatch.setattr(launch, "MOST_MEMORY_BYTES", 500_000_000)
    assert "memory" in refusal_of(import_network, [greedy]).lower()
    assert "take over 1,500 bytes" in refusal_of(import_network, [file(CIRCUIT)], ReadOptions(max_unzipped_bytes=1500))
    monkeypatch.setattr(launch, "LONGEST_RUN_S", 0.01)
    assert "did not finish" in refusal_of(import_network, [file(CIRCUIT, "m.dss")])


def test_the_engine_is_confined_beneath_the_filter(tmp_path):
    """The child's own code runs here, but with a filter that passes each line on as it is."""
    model, scratch = tmp_path / "model", tmp_path / "scratch"
    model.mkdir(), scratch.mkdir()
    (tmp_path / "secret.dss").write_text("new load.secret bus1=b\n")
    (model / "part.dss").write_text(CIRCUIT + "solve\n")
    program = f"""
import subprocess
from solver_core.formats.opendss import child, confinement

def confine(*folders):
    if not confinement.confine(*folders):
        raise SystemExit(77)

def run(script, master):
    for line in ("redirect {model}/part.dss", "redirect {tmp_path}/secret.dss", "export voltages {model}/out.csv"):
        try:
            script._engine.Text.Command = line
        except Exception:
            pass
    try:
        subprocess.run(["/bin/true"])
    except OSError:
        print("denied", script._engine.ActiveCircuit.Loads.AllNames)

child.confine, child.Script.run = confine, run
request = dict(root="{model}", master="part.dss", where="", encoding=None)
child._answer(request | dict(most_bytes=10**6, memory_bytes=10**9, seconds=60))
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    done = subprocess.run([sys.executable, "-c", program], cwd=scratch, env=environment, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("this system has no Landlock")
    assert "denied ['x']" in done.stdout, done.stderr
    assert [path.name for path in model.iterdir()] == ["part.dss"]


def test_a_missing_engine_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    assert "pip install 'essop[opendss]'" in refusal_of(import_network, [file(CIRCUIT)], ReadOptions())
