"""What is done with a circuit: static, transient, AC and adjoint runs, and the drops that they give."""
