"""Reduce a network part by part: how it is cut, each part's equations, and the model that the parts add up to."""
