"""Reduced models that leave the tool: SPICE or SPEF in, a netlist or a saved model out.

spice_*, spef_subcircuit   read a file into networks with named nodes, and write them back
forms                      make each network passive, and choose the smallest form of each net
folded_*, folding, norton  carry the loads of a deck or a design to its ports, and check the result
parts, result              the table and the header; response_plot and saved_model are the other outputs
"""

from simulator.workflows.reduce.result import NetReduction, Reduction
from simulator.workflows.reduce.run import reduce
