"""The numbers by which the kernels of the exact solver talk to each other, and their names."""

# The entries of `state`.
(
    # The verdict on the sample.
    STATUS,
    OPTIMALITY,
    SLOW_PATH,
    # Where the sample stands.
    PHASE,
    ACTION,
    DUE,  # the time at which its deadline falls
    IS_LATE,
    IS_UNFINISHED,
    HAS_STEPPED,
    HAS_STARTED_INSIDE,
    ATTEMPTS,  # by libraries
    BEST_RANK,  # of the best point so far
    BEST_SIZE,
    # A Newton step.
    IS_FULL,  # or else it is on the augmented Lagrangian
    DAMPING,
    NEEDS_FACTORS,
    REFACTORED,
    # The full steps.
    STEP_LENGTH,  # of the last one
    MERIT,  # before it
    LEAST_MERIT,
    PATIENCE,
    # The method of multipliers.
    LEVEL,  # of the penalties; 0 until it has begun
    BUDGET,  # the steps left to it
    WAIT,  # the samples for which it is not tried, after it has failed
    LAST_WAIT,
    # What earlier samples have left.
    IS_SCALED,
    IS_DOUBTFUL,  # whether the pivots' factors should be made anew
    PEAK,  # the size of the largest solution
    # The line search's own numbers start here.
    LINE_SEARCH,
) = range(29)

# The phases, which say where the present point came from.
GUESSED, PIVOTED, CONTRADICTED, GIVEN_UP, STEPPED, DESCENDING, SEARCHING = range(7)

# The actions.
EVALUATE, STEP, START_INSIDE, ASK_LIBRARY = range(4)

# The entries of `options`, which are fixed.
ACCURACY, FULL_BUDGET, LEAST_DAMPING, HAS_INTERIOR, EQUALITIES = range(5)
