"""Time stepping: the rule, the steps, the one time loop, and the control of its error."""
