"""Every name, keyword, flag and output field of a release still exists.

tests/samples/promises-VERSION.json lists them. For a new release, write what `python -m tests.test_promises` prints.
"""

import inspect
import json
import tempfile
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest
from typer.main import get_command

import reduction
import simulator
from simulator.cli.app import app
from tests.support import CASES, ROOT, gridmor

DECK = """a cell between two rails
.param r=1
vdd pad 0 1
rp pad a {r}
ra a b 1
rb b c 1
rc c vdd 1
rg vss 0 0.5
ca a 0 1p
cb b 0 1p
cc c 0 1p
cd vdd vss 2p
i1 vdd vss pulse(0 10m 0.1n 0.05n 0.05n 0.02n)
.tran 10p 0.5n
"""
MEASURED = (
    DECK
    + """.print tran v(vdd)
.measure tran lowest min v(vdd)
va ripple 0 ac 1
cr ripple a 1f
.ac dec 2 1meg 1g
.print ac v(a)
"""
)
SPEF = CASES / "checked" / "loose_syntax.spef"
DESIGN = ROOT / "testcases" / "accumulator" / "design.toml"
RESULTS = ("simulate", "compare", "sweep", "decap", "why", "ac", "reduce")  # each returns an object of its own
RUNS = {
    "sim": ["sim", "deck.sp", "--rom", "prima", "--max-drop", "1m", "--currents", "--raw"],
    "op": ["op", "deck.sp"],
    "compare": ["compare", "deck.sp", "--q", "2"],
    "sweep": ["sweep", "deck.sp", "scenarios.toml", "--rom", "prima"],
    "decap": ["decap", "deck.sp", "--target", "20m"],
    "info": ["info", "deck.sp"],
    "info of SPEF": ["info", SPEF],
    "reduce": ["reduce", "deck.sp", "-o", "small.sp"],
    "sim with measures": ["sim", "measured.sp", "--probes-only", "--rom", "turbomor"],
    "op with resistance": ["op", "deck.sp", "--resistance"],
    "ac": ["ac", "deck.sp", "--max-impedance", "1"],
    "ac of the deck": ["ac", "measured.sp"],
    "why": ["why", "deck.sp"],
    "reduce with folded loads": ["reduce", "measured.sp", "--fold-loads", "-o", "folded.sp"],
    "info of a design": ["info", DESIGN],
    "sim of a design": ["sim", DESIGN, "--max-em", "100%"],
    "sweep of a design": ["sweep", DESIGN, "loads.toml", "--max-em", "100%", "--max-load-drop", "5%"],
    "why of a design": ["why", DESIGN],
    "decap of a design": ["decap", DESIGN, "--target", "20m"],
}


def members(kind, path):
    found = [*dir(kind), *(field.name for field in (fields(kind) if is_dataclass(kind) else ()))]
    inherited = dir(Exception) if issubclass(kind, Exception) else ()
    for member in found:
        if not member.startswith("_") and member not in inherited:
            yield f"{path}.{member}"
            if inspect.isroutine(method := getattr(kind, member, None)):
                yield from keywords(method, f"{path}.{member}")


def keywords(function, path):
    return (f"{path}({keyword})" for keyword in inspect.signature(function).parameters if keyword != "self")


def names():
    """Each public class with its members, and each function with its keywords and the members of its result."""
    for package in (reduction, simulator):
        for name in package.__all__:
            yield (path := f"{package.__name__}.{name}")
            if inspect.isclass(value := getattr(package, name)):
                yield from members(value, path)
                continue
            yield from keywords(value, path)
            if name in RESULTS:
                yield from members(inspect.signature(value).return_annotation, f"{path}()")


def flags(command, path="gridmor"):
    yield path
    yield from (f"{path} {flag}" for option in command.params for flag in option.opts if flag.startswith("-"))
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{path} {name}")


def keys(value, path):
    yield path
    for key, entry in value.items() if isinstance(value, dict) else ():
        yield from keys(entry, f"{path}.{key}")
    for entry in value if isinstance(value, list) else ():
        yield from keys(entry, path)


def outputs(folder):
    """Each command's JSON fields, its files, and the place of each column in them."""
    (folder / "deck.sp").write_text(DECK)
    (folder / "scenarios.toml").write_text('[[scenario]]\nname = "one"\nparam = { r = 2 }\n')
    (folder / "measured.sp").write_text(MEASURED)
    (folder / "loads.toml").write_text('[[scenario]]\nname = "one"\n')
    for name, words in RUNS.items():
        writes = ["--no-report", "--out", name] * (words[0] not in ("info", "reduce"))
        done = gridmor(*words, *writes, "--json", cwd=folder)
        assert done.returncode in (0, 1), done.stderr
        summary = json.loads(done.stdout)
        for phase in set(summary.get("seconds", {}) if writes else ()) - {"read", "reduce", "simulate", "total"}:
            del summary["seconds"][phase]  # the finer phases are no promise
        summary.get("design", {}).get("without_liberty", {}).clear()  # its keys are the design's own names
        yield from keys(summary, f"{name}: summary")
        for file in (folder / name).rglob("*.*"):
            yield (path := f"{name}: {file.relative_to(folder / name).as_posix()}")
            if file.suffix == ".csv" and not file.name.startswith("waveforms"):
                header = file.read_text().partition("\n")[0].split(",")
                yield from (f"{path} column {k} {column}" for k, column in enumerate(header))


def promises(folder):
    return {*names(), *flags(get_command(app)), *outputs(folder)}


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    return promises(tmp_path_factory.mktemp("promises"))


@pytest.mark.parametrize("sample", sorted((ROOT / "tests" / "samples").glob("promises-*.json")), ids=lambda p: p.stem)
def test_nothing_of_a_release_is_gone(sample, kept):
    promised = set(json.loads(sample.read_text()))
    assert len(promised) > 500
    assert sorted(promised - kept) == []


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(sorted(promises(Path(scratch))), indent=0))
