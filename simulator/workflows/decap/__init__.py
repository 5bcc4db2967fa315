"""Decoupling capacitance that meets a drop target."""
