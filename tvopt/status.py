"""What a tracker can say of a sample. Kernels write a status as its number."""

STATUSES = "optimal", "inaccurate", "infeasible", "unbounded", "tracking", "lagging"
OPTIMAL, INACCURATE, INFEASIBLE, UNBOUNDED, TRACKING, LAGGING = range(len(STATUSES))
NO_SOLUTION = STATUSES[INFEASIBLE], STATUSES[UNBOUNDED]

# The exact solver's algorithms, likewise. The first stands for a sample that none has concluded.
WAYS = (
    *("none", "active set", "simplex", "Newton", "multipliers"),
    *("HiGHS", "PIQP", "SCS", "Clarabel", "homotopy", "splitting", "recession", "separable"),
)
