"""Compiled code, and the one way that it is compiled."""
