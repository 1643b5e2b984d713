"""Every tolerance and limit of the exact solver, with its reason.

*Scaled* numbers are in the units of `scaling.py`. *Work* counts multiplications, as those of a
sparse factorization, and never seconds, so that runs repeat bit for bit.
"""

EPSILON = 2.2e-16  # the rounding of one operation
TINY = 1e-50  # the least size that a residual is set against; its powers do not underflow

# The verdict.

ACCURACY = 1e-6  # unless the user asks for another
ROUNDING = 1e-13  # what a sum loses of its terms, or a linear solve of its largest unknown
LARGEST_SIZE = 100.0  # of a scaled unknown that is no outlier
CANCELLATION = 1e-3  # the share of a condition's constant that its residual may reach
LOPSIDED = 1e-2  # the least ratio of a cone's two heights, beside the best in the same term
NOISE_LEVELS = 1e-14, 1e-11, 1e-8  # scaled sizes below which entries are tried as zeros, in turn
RUN_OFF = 1e-5  # the same of the largest constant among coupled unknowns, all of which are small
HIDDEN = 1e-4  # a constant beside its terms, from which it matters whether any calls for the point
SAFELY = 1e-3  # of the accuracy: an error that needs no second opinion
VECTORIZED = 8  # neighbouring entries of a row, from which a loop over them gains
USABLE = 1e-3  # the error of a subproblem's answer that a running method can go on from

# Proofs that there is no solution.

MARGIN = 1e-9  # of a contradiction, beside its terms; a smaller one is within the accuracy
LOW_RANK = 1e-7  # the precision of a semidefinite ray: with no interior, half the digits are lost
FEASIBLE = 1e-8  # the residual, beside its terms, of the point from which a ray of descent leaves
RAY_LENGTH = 1e30  # of the multipliers along a ray, so that the cost no longer counts
REFINEMENTS = 3  # of a least-squares solve, each of which removes most of what its ridge has left
PURIFICATIONS = 0.0, 1e-14, 1e-14, 1e-11, 1e-9, 1e-7, 1e-5  # the noise that each round removes

# The ladder.

LONGEST_REST = 64  # samples for which a way that keeps failing is passed over
RESCALINGS = 3  # to the best point; each gains the digits that a library resolves
DRIFT = 1e-9  # an error after which updated factors are made anew
LOG_ROWS = 2000  # iterations of one way that `verbose` shows

# Scaling.

NIL = 1e-57  # a number that the verdict cannot tell from zero, and that has no say
WIDEST_UNIT = 320.0  # the logarithm; a unit's square then stays finite
STALE = 1e3  # the factor by which some data must have changed for a new fit
REWEIGHTINGS = 7  # after these the weights hardly move
RIDGE = 1e-11  # settles the units about which the data say nothing, at 1
FIRST_SAY = 1e-2  # of a vector's entry in the first fit, so that the matrices outvote an outlier
SMALL_SAY = 0.1  # of a number below its unit, which may stand for zero
OUTLIER = 3.0  # the logarithm of a misfit from which a vector's entry loses its say
UNEVEN = 1e3  # an unknown's scaled entries beside its neighbours', beyond which its unit is doubted
UNTILTED = 1e2  # a ratio of a cone's heights that needs no balancing

# The active-set method.

MOST_PIVOTS = 30, 3  # in all, and for each row; it can only need more by cycling
MOST_UPDATES = 500  # of the Cholesky factor, which is then made anew so that it cannot drift
VIOLATED = 1e-13  # a row's excess beside the largest row, scaled; less is rounding
CONTRADICTED = 1e-9  # the same for a row that the others fix, whose rounding it has as well
SPARE_MEMBERS = 8  # of a warm start beyond the capacity, which may prove dependent
DEPENDENT = 1e-11  # a pivot beside its entry of the Gram matrix: five digits are left of it
NEGLIGIBLE_PIVOT = 1e-14  # the same, scaled, for a row that the equalities fix
NEGLIGIBLE_SHARE = 1e-11  # of a member in a dependent row, scaled
LARGEST_TABLES = 1.5e7  # entries; 120 MB
MOST_TABLE_WORK = 40_000  # at each sample; Newton's steps are the quicker beyond
ONE_OFF_FACTOR = 1000  # of that, for a problem that is solved once and has no warm start
LEAST_CAPACITY = 128  # of the working set; its factor then fits the cache
PIVOTING_SPEED = 20.0  # a pivot's multiplications that take as long as one of Newton's for a sample
SPARSE_ENTRY = 20.0  # the cost of an entry of A, in entries of a table of which half are read
EXACT_SOLVE = 1e-7  # the error of a solve with the fixed matrices, beyond which they are singular

# The simplex method.

OUT_OF_RANGE = 1e-11  # beside a coordinate's terms; the tableau drifts by about this
PERTURBATION = 1e-7  # keeps degenerate pivots from cycling
ROUNDS = 8  # of perturbing and pivoting; the perturbation is then rounding
SHRINKING = 0.1  # of the perturbation, each round
PIVOTS_A_COORDINATE = 10  # in a round, after which it is taken to stall
LEAST_PIVOT = 1e-9  # scaled; a smaller one may be rounding
LEAST_FRESH_PIVOT = 1e-7  # the same while a basis is restored, which may leave columns out
TABLEAU_WORK = 4.0  # for each entry, at each sample
EXCHANGE_WORK = 0.1  # for each entry, at each pivot of a cold start, most of which are sparse
UPDATES_PER_WORK = 3.0  # they vectorize

# The homotopy. Its numbers are scaled, and it shares the simplex method's tolerances.

SINGULAR = 1e-9  # a column of which elimination leaves less depends on the others
CANCELLED = 1e-14  # what rounding leaves of an entry; carrying it on would fill every solution
STABLE_SHARE = 0.1  # of its column's largest entry, that a pivot has at least
SEARCHED_COLUMNS = 4  # for a pivot; more hardly lessen the fill
FILL = 8  # the room of the factors and their updates, in entries of the whole matrix
MOST_EXCHANGES = 2000  # between two factorizations; each solve has to look at them all
WIDENING = 1e-4  # the least distance of the path's start from a corner, against degenerate pivots
FAINT = 1e-6  # a multiplier that may be an interior point's zero
FADING = 0.05  # the weight of the last pivot in their mean work
HOMOTOPY_WORK = 150_000, 100, 10  # of a calm sample: in all, for each row or column, and each entry
DENSE_SHARE = 0.1  # entries, beside the square of rows and columns together; an oblong has fewer
LARGE = 500  # unknowns and rows, from which a shift is looked for and pivots back Newton's steps up
LARGEST_COLD = 1000  # unknowns and rows; an interior-point method is the quicker start beyond

# Newton's steps and the method of multipliers. Stiffnesses and dampings are scaled.

PATIENCE = 4  # full steps that may fail to make progress, since the active set may first get worse
LATER_PATIENCE = 2  # the same after a round of multipliers, which has another to fall back on
PROGRESS = 0.7  # of the least residual so far
STALLED = 0.5  # of the last residual, with the same factors
NEARLY = 10.0  # of the accuracy: residuals, beside the point, that are worth a verdict
CONVERGED = 4e-15  # a residual, beside the point, that no step reduces
WILD = 1e3  # a growth of the residual or the multipliers that no later full step recovers from
SIZE_WEIGHT = 1e-4  # of the point in its merit: under kinks, residuals stay small as it runs off
SAME_HESSIAN = 1e-2  # a relative change that does not call for new factors
RIGID = 5e7  # the stiffness of a row that holds its unknown exactly
MOST_PRODUCTS = 500_000  # of the Hessian's directions with A; beyond them SCS is the quicker
PASSES = 20  # over the unknowns, the rows and the entries of A, in one step
PENALTY_GROWTH = 5.0  # each round; more makes the inner problems harder than it saves rounds
LAST_PENALTY = 1e5  # beyond it the multiplier updates lose digits
EQUALITY_PENALTY = 1e3  # beside the other rows, since an equality is sure to be active
DAMPING = 1e-2  # of a step on the augmented Lagrangian, beside its gradient
INNER_ACCURACY = 1e-10  # below which the full steps do better
FLAT_ENOUGH = 0.3  # the slope at which a line search ends, beside that at its start
SAFEGUARD = 0.2  # the share of its bracket that each trial cuts off at least
MOST_TRIALS = 30  # the bracket is then below a thousandth
MOST_STEPS = 150  # of the method of multipliers; Clarabel would then have been the quicker
POLISHING_STEPS = 40  # for a point that a library found

# Splitting. Its penalties are scaled.

LEAST_ORDER = 15  # of a matrix, from which its eigendecompositions beat Newton's dense steps
EIGEN_WORK = 4.0  # of a decomposition and the product after it, over the cube of the order
FIRST_ORDER = 0.1  # of the accuracy; no Newton step follows, so the point must pass with a margin
NEXT_VERDICT = 0.3  # of the residuals at which the last one failed
PROXIMITY = 1e-6  # the damping of x, which keeps the system regular
MEMORY = 10  # iterations that are mixed; more are nearly dependent
MIXING_RIDGE = 1e-10  # beside each move's own square
SETBACK = 4.0  # a growth of the squared move at which a mixture is given up
BALANCING = 20  # iterations over which the moves are compared; a change clears the memory
IMBALANCE = 2.0  # the least ratio of those moves for which the penalty is changed
IDLE_ITERATIONS = 200  # that may fail to halve the residuals, as where there is no solution
MOST_ITERATIONS = 5000  # Clarabel is then the quicker

# Recession: the argument of an exponential tail.

FADED = -14.0  # its slope is then below the accuracy
PROJECTING = 100  # iterations for the direction; they cost about as much as a few Newton steps
VANISHED = -200.0  # its slope is then far below `TINY`, and still no denormal number

# Newton's linear systems: the least damping, and the most stiffness of a row and of a bound.

DENSE_LIMITS = 1e-11, 1e9, 1e12  # pivoting keeps a nearly singular system stable
SPARSE_LIMITS = 1e-8, 1e8, 1e10  # without pivoting, the first two must multiply to about 1
PINNED = 1e10  # the stiffness from which an unknown leaves the dense system
FOLDED = 1e4  # the largest stiffness of a row that may be added to P without hiding it
ALWAYS_DENSE = 24  # unknowns; finding a sparse pattern would take longer than it saves
NEVER_DENSE = 5000  # unknowns; 200 MB
FULL_SHARE = 0.2  # of its entries, from which a matrix has full factors in any order
KEPT_ROWS = 20, 2  # in all, and for each unknown; more active rows than that are dependent
DENSE_WORK = 200, 20  # of a call, and of assembling and scaling each entry
DENSE_SPEED = 6.0  # of a multiplication, beside one in a sparse factorization

# The separable way. Tethers and dampings are scaled.

WIDE = 16  # scalars in a coupling row; narrower ones are what Newton's sparse factors are good at
COUPLED = 0.25  # the share of the scalars that wide rows must couple
SEPARABLE_GAIN = 2.0  # in a step's work, to go before Newton's; within that ratio it goes after
BLAS_SPEED = 16.0  # of a multiplication in a blocked product, beside one in a sparse factorization
FIRST_TETHER = 0.1  # a looser one makes the first round as hard as the whole problem
LOOSENING = 0.2  # each round; less makes the rounds harder than it saves of them
LAST_TETHER = 1e-6  # a scalar then keeps ten digits
EASY_ROUND = 5  # steps; one that takes more is taken to zigzag
LINGERING = 0.3  # the share of its last compliance that a scalar then keeps where it is held
INEXACT = 0.03  # the residual that ends a round, beside how far the round has moved z
TIGHTENING = 0.5  # of that residual, each round at least; the errors then have a finite sum
LAST_STEP = 1e-8  # beside the point; Newton's method leaves its square
LAST_ROUNDS = 10  # in which only multipliers move, since degenerate ones may never come to rest
RESTARTS = 4  # from a point that has failed the verdict; each takes only those last rounds
LEAST_DAMPING = 1e-6  # a residual that is rounding then gives less than the last step
SHARED_DAMPING = 1e-2  # of the largest residual; the rest of a row's damping is its own residual
LEVEL = 0.2  # the slope that ends a search, beside the first; a step to a double root leaves 1/4
STRIDE = 4.0  # the growth of a step that was too short, which then passes a double root
MOST_SEPARABLE_STEPS = 200  # twice what a cold start takes on a linear program

# The libraries. Their tolerances are absolute or normwise, so they get the scaled problem.

FAR = 1e8  # a scaled limit beyond it only spoils an interior-point method, and is left out
DEAR = 1e6  # a scaled cost is cut to it: a penalty is exact long before, and hides the rest after
INTERIOR_STEPS = 20  # of Newton's, that cost as much as an interior-point solve
CALL_WORK = 500_000  # of passing a sample to a library and back
CLARABEL_SECONDS = 1e-2, 1e-6  # before it first reads its clock: in all, and for each entry
HIGHS = {
    "presolve": "off",  # it would lose the basis
    "solver": "simplex",
    "simplex_dual_edge_weight_strategy": 1,  # Devex needs no set-up for a new basis
    "primal_feasibility_tolerance": 1e-10,  # the least that it takes, as are the next two
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
PIQP = {
    "eps_abs": 1e-10,  # near enough for a Newton step to find the active set
    "eps_rel": 1e-12,
    "eps_duality_gap_abs": 1e-10,
    "eps_duality_gap_rel": 1e-12,
    "max_iter": 80,  # a sample that needs more has no solution as a rule
}
SCS = {
    "eps_abs": 1e-11,  # no Newton step follows, so its own point must pass
    "eps_rel": 1e-11,
    "eps_infeas": 1e-9,
    "max_iters": 5000,  # Clarabel is then the quicker
}
CLARABEL = {
    "max_threads": 1,  # so that runs repeat
    "presolve_enable": False,  # it and the next would renumber the multipliers
    "chordal_decomposition_enable": False,
    "tol_gap_abs": 1e-13,  # it stops earlier where rounding ends its progress
    "tol_gap_rel": 1e-13,
    "tol_feas": 1e-12,
    "tol_infeas_rel": 1e-11,
}
CAUTIOUS = {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7}  # if that stalls
