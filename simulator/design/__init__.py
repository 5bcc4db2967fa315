"""From a placed design to a circuit: LEF, DEF, Liberty and VCD, the grid, and the cells' currents."""
