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
SPEF = CASES / "checked" / "loose_syntax.spef"
RUNS = {
    "sim": ["sim", "deck.sp", "--rom", "prima", "--max-drop", "1m", "--currents", "--raw"],
    "op": ["op", "deck.sp"],
    "compare": ["compare", "deck.sp", "--q", "2"],
    "sweep": ["sweep", "deck.sp", "scenarios.toml", "--rom", "prima"],
    "decap": ["decap", "deck.sp", "--target", "20m"],
    "info": ["info", "deck.sp"],
    "info of SPEF": ["info", SPEF],
    "reduce": ["reduce", "deck.sp", "-o", "small.sp"],
}


def names():
    """Each public name, with its keywords, or with its members if it is a class."""
    for package in (reduction, simulator):
        for name in package.__all__:
            yield (path := f"{package.__name__}.{name}")
            if inspect.isclass(value := getattr(package, name)):
                members = [*vars(value), *(field.name for field in (fields(value) if is_dataclass(value) else ()))]
                yield from (f"{path}.{member}" for member in members if not member.startswith("_"))
            else:
                yield from (f"{path}({keyword})" for keyword in inspect.signature(value).parameters)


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
    for name, words in RUNS.items():
        writes = ["--no-report", "--out", name] * (words[0] not in ("info", "reduce"))
        done = gridmor(*words, *writes, "--json", cwd=folder)
        assert done.returncode in (0, 1), done.stderr
        summary = json.loads(done.stdout)
        for phase in set(summary.get("seconds", {}) if writes else ()) - {"read", "reduce", "simulate", "total"}:
            del summary["seconds"][phase]  # the finer phases are no promise
        yield from keys(summary, f"{name}: summary")
        for file in (folder / name).rglob("*.*"):
            yield (path := f"{name}: {file.relative_to(folder / name).as_posix()}")
            if file.suffix == ".csv" and not file.name.startswith("waveforms"):
                header = file.read_text().partition("\n")[0].split(",")
                yield from (f"{path} column {k} {column}" for k, column in enumerate(header))


def promises(folder):
    return {*names(), *flags(get_command(app)), *outputs(folder)}


@pytest.mark.parametrize("sample", sorted((ROOT / "tests" / "samples").glob("promises-*.json")), ids=lambda p: p.stem)
def test_nothing_of_a_release_is_gone(sample, tmp_path):
    promised = set(json.loads(sample.read_text()))
    assert len(promised) > 500
    assert sorted(promised - promises(tmp_path)) == []


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(sorted(promises(Path(scratch))), indent=0))
