"""Decoupling capacitance that meets a drop target."""

from simulator.workflows.decap.result import DecapResult
from simulator.workflows.decap.run import decap
