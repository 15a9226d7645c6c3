"""The paper's upwind scheme."""
