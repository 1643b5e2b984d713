"""What a tracker can say of a sample. Kernels write a status as its number."""

STATUSES = "optimal", "inaccurate", "infeasible", "unbounded"
OPTIMAL, INACCURATE, INFEASIBLE, UNBOUNDED = range(len(STATUSES))
