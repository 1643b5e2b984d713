"""From a run to its certificate: record the states, find the fixed points, apply the theorems."""
