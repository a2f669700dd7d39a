"""The true motion of the simulated aircraft."""
