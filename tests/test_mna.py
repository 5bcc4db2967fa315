"""General modified nodal analysis and controlled sources, against dense algebra, closed forms and ngspice."""

import tracemalloc

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.analysis.problem import Problem, Setting
from simulator.analysis.transient import Reporting, run_full
from simulator.equations.system import build_equations
from tests.circuits import dense_transient, random_circuit, rlc_grid, spell


def run(circuit, **setting):
    return run_full(Problem(circuit, Setting(**setting)), Reporting()).result


@settings(max_examples=8)
@given(st.integers(0, 9999), st.sampled_from([("trap", 0.5), ("be", 1.0)]))
def test_the_general_form_gives_every_voltage_and_current_of_the_textbook_rule(deck, seed, rule):
    elements, coupling = random_circuit(seed)
    expected = dense_transient(elements, coupling, 5e-11, 80, rule[1])
    circuit = deck(spell(elements, coupling, ".tran 0.1n 4n"))
    result = run(circuit, probes=list(expected), integrator=rule[0], step="50p", general=True)
    for name, values in expected.items():
        np.testing.assert_allclose(result.waveforms[name], values[::2], atol=1e-7, err_msg=name)


@settings(max_examples=8)
@given(st.integers(0, 9999), st.sampled_from(["", "uic"]))
def test_both_forms_start_from_the_same_initial_conditions(deck, seed, uic):
    elements, coupling = random_circuit(seed)
    circuit = deck(spell(elements, coupling, f".ic v(1)=0.3 v(2)=-0.2\n.tran 0.1n 1n {uic}"))
    probes = ["v(*)", "i(v0)", "i(v1)", "i(l0)", "i(l1)"]
    general, symmetric = (run(circuit, probes=probes, step="50p", general=each) for each in (True, False))
    for name, values in symmetric.waveforms.items():
        np.testing.assert_allclose(general.waveforms[name], values, atol=1e-5, err_msg=name)


def test_a_loop_of_coils_starts_with_no_flux(deck):
    circuit = deck("loop\nv1 a 0 1\nl1 a b 1n\nl2 a b 3n\nk1 l1 l2 0.2\nr1 b 0 1\n.tran 1n 2n\n")
    mutual = 0.2 * np.sqrt(3)
    waveforms = run(circuit, probes=["i(l1)", "i(v1)"], general=True).waveforms
    np.testing.assert_allclose(waveforms["i(l1)"], (3 - mutual) / (4 - 2 * mutual))
    np.testing.assert_allclose(waveforms["i(v1)"], -1)


def test_a_grid_keeps_the_symmetric_form_and_a_capacitor_between_coils_does_not(deck):
    assert build_equations(deck(rlc_grid(5, lambda x, y: "1m", ".tran 1p 1n"))).system.symmetric
    package = "pair\nv1 s 0 1\nl1 s a 1n\nl2 b 0 1n\nc1 a b 100n\ni1 a b 1\n.tran 10p 1n\n"
    assert not build_equations(deck(package)).system.symmetric


def test_a_die_between_coils_survives_short_steps(deck):
    circuit = deck("pair\nv1 s 0 1\nl1 s a 1n\nl2 b 0 1n\nc1 a b 100n\ni1 a b pwl(0 0 1n 1)\n.tran 10p 1n\n")
    result = run(circuit, probes=["b"], step="50f")
    angle = result.time / np.sqrt(2e-9 * 1e-7)
    np.testing.assert_allclose(result.waveforms["v(b)"], 2 * np.sin(angle / 2) ** 2, atol=1e-7)


def test_a_chain_of_coupled_coils_stays_sparse(deck):
    """Alike coils carry alike currents, so those far from the ends rise with L + 2 M."""
    count = 4000
    lines = [f"l{k} a n{k} 1n\nr{k} n{k} 0 1\nk{k} l{k} l{k + 1} 0.25" for k in range(count)]
    circuit = deck("\n".join(["chain", "v1 a 0 pwl(0 0 1n 1)", *lines, f"l{count} a z 1n\nrz z 0 1\n.tran 50p 1n\n"]))
    tracemalloc.start()
    result = run(circuit, probes=["i(l2000)"], step="10p")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    t = result.time / 1e-9
    np.testing.assert_allclose(result.waveforms["i(l2000)"], t - 1.5 * (1 - np.exp(-t / 1.5)), atol=1e-5)
    assert peak < 8 * count**2 / 2  # half of the dense inverse
