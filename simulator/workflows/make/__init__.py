"""Generators of test decks. The same arguments always give the same file."""

from simulator.workflows.make.bus import make_bus
from simulator.workflows.make.design import make_design
from simulator.workflows.make.grid import make_grid
