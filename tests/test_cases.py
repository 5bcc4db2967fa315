"""Every SPICE deck in tests/cases, held to the marks in that folder's README."""

import re
from functools import cache

import numpy as np
import pytest

from simulator import InputError, compare, operating_point, read, simulate
from tests.support import CASES, gridmor


def decks(folder):
    return pytest.mark.parametrize("deck", sorted((CASES / folder).glob("*.sp")), ids=lambda deck: deck.stem)


WAYS = {"trap": {}, "be": {"integrator": "be"}, "turbomor": {"rom": "turbomor", "tol": "0.05%"}}
WAYS |= {method: {"rom": method, "tol": "0.05%"} for method in ("prima", "turbomor-part", "sparserc")}
every_way = pytest.mark.parametrize("options", WAYS.values(), ids=WAYS)


@every_way
@decks("good")
def test_good_decks_are_within_half_a_percent(deck, options):
    answer = deck.with_suffix(".csv")
    names, rows = answer.read_text().split("\n")[0].split(","), np.loadtxt(answer, delimiter=",", skiprows=1)
    result = simulate(read(deck), **options)
    assert list(result.waveforms) == names[1:]
    np.testing.assert_allclose(result.time, rows[:, 0], rtol=1e-9)
    for name, expected in zip(names[1:], rows.T[1:], strict=True):
        assert abs(result.waveforms[name] - expected).max() <= 0.005 * np.ptp(expected), name
    assert result.passed
    assert not [note for note in result.notes if "depends on the time step" in note]


@decks("bad")
def test_bad_decks_are_refused_by_name(deck):
    expected = re.search(r"^\* expect: (.*)$", deck.read_text(), re.MULTILINE)[1]
    with pytest.raises(InputError, match=re.compile(expected, re.IGNORECASE)):
        simulate(read(deck))


def test_a_refusal_is_exit_2_and_leaves_nothing(tmp_path):
    done = gridmor("sim", CASES / "bad" / "source_conflict.sp", cwd=tmp_path)
    assert done.returncode == 2
    assert re.search(r"source_conflict\.sp:\d+: .*vright.*vbridge.*0\.2 V", done.stderr)
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


@every_way
@decks("checked")
def test_checked_decks_hold(deck, options):
    checks = [line.split(None, 3)[2:] for line in deck.read_text().splitlines() if line.startswith("* check:")]
    assert checks
    run, static = cache(lambda: simulate(read(deck), **options)), cache(lambda: operating_point(read(deck)))
    for kind, text in checks:
        words = text.split()
        if kind == "refuse":
            with pytest.raises(InputError, match=text):
                run()
        elif kind == "warn":
            assert re.search(text, "\n".join(run().notes))
        elif kind == "op":
            nodes = static().nodes
            assert nodes.dc[nodes.names.find(words[0])] == pytest.approx(float(words[1]), abs=float(words[2]))
        else:
            value = np.interp(float(words[1]), run().time, run().waveforms[f"v({words[0]})"])
            assert value == pytest.approx(float(words[2]), abs=float(words[3]))


def test_a_krylov_space_that_runs_out_is_exact_at_any_order():
    comparison = compare(CASES / "checked" / "krylov_breakdown.sp", q=[2, 3, 9])
    assert [model.q for model in comparison.models] == [2, 3, 9] * 2
    assert max(model.max_error for model in comparison.models) < 1e-12
