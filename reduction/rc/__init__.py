"""RC networks in, smaller RC networks out: node elimination, synthesis from a model, and the error of either."""
