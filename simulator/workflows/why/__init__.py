"""What causes a drop, and what would cure it."""

from simulator.workflows.why.result import WhyResult
from simulator.workflows.why.run import why
