"""The method's tuned numbers, other than widths. They set its speed, not its accuracy."""

from typing import NamedTuple


class Schedule(NamedTuple):
    """How the weight falls to its target."""

    cooling: float  # the factor of each round
    head_start: float  # the least factor between the weight that zeroes x and the first round's


GENTLE = Schedule(1.8, 1.0)  # finds the best local minima; used where rounds cost next to nothing
CONVEX = Schedule(
    8.0, 2.0
)  # a steeper fall overfills the columns; a gentler one adds passes over A
NONCONVEX = Schedule(4.0, 4.0)  # a steeper fall ends in worse minima than coordinate descent's
TINY_MATRIX = 1024  # entries, up to which a round costs less than the call itself
MAX_COOLING = 1e12  # over the whole schedule: a zero weight would make it endless

# A loss that is not quadratic is damped towards a safe curvature.
DAMPING_FACTOR = 8  # few shortened rounds reach it, and as few good ones leave it
LEAST_DAMPING = 1e-3  # after a shortened round: less would repeat it
SHORTEST_SHARE = 1e-9  # of a round's move: enough to tame an exponential from far away
SETTLED_DRIFT = 0.1  # in the curvature; after a larger one the model is too rough to aim for tol
RISE_ALLOWED = 16  # roundings of the objective, which a sum over rows can be off by

# Conjugate gradients
ENOUGH = 0.03  # the cut in residual after which fresh columns are worth more than further steps
SHARE_OF_TOL = 0.7  # aim below tol, or rounding in the next gradient would cost another round
DEEPEST_CUT = 1e-8  # the recurred gradient drifts from the true one beyond this
PASSES_PER_ROUND = 4  # over A, which starting a round costs; a step makes one on its columns
CHEAP_STEPS = 30  # at most, for on few columns a step's cost stops falling
SETTLED_SHARE = 1 / 8  # of newcomers to the support; with more, a further round mostly follows
STEPS_IF_LAST = 150  # when a new round would only clear rounding errors
MAX_STEPS = 2000  # of a round that pivoting cannot take over, so that the driver still checks
CONVEX_PATIENCE = 200  # steps in a round that cost as much as pivoting would
NONCONVEX_PATIENCE = 800  # long rounds come from saddles too, which pivoting leaves no sooner
SAFE_SHARE = 1 / 2  # of the curvature that a concave penalty is taken to leave: cannot overshoot
BOLD_SHARE = 1 / 16  # leaves a saddle sooner, but the step has to be checked
NEAR_BREAKPOINT = 0.6  # a bold step this far towards a kink goes all the way, and frees its column
FIRST_LENGTH = 0.5  # the step length on columns of unit length, if they are mildly correlated
LENGTH_CHANGE = (0.3, 3.0)  # limits what one odd step can do to that length
LENGTH_RANGE = (1e-6, 1e6)  # keeps its squares within float32
MAX_MOMENTUM = 1e6  # the old direction's squared share; dependent columns would make it endless

# Coordinate descent
CHEAP_SWEEPS = 6  # these cost about as much as starting another round

# A constraint on the residual
LEAST_PARETO_SLOPE = 0.1  # of log ‖Ax − b‖ in log weight: a flatter secant is mostly noise
CUTOFF_IN_WEIGHTS = 8  # x is cut off there for a round; its rounding then stays below float32's tol
CUTOFF_IN_MOVES = 16  # or at so many times the last move, which the next rarely exceeds

# Pivoting
RIDGE_EXPONENT = 0.7  # eps to this power is above the Gram matrix's rounding, and barely biases
PIVOTS_PER_COLUMN, EXTRA_PIVOTS = 4, 20  # beyond these the updated inverse needs renewing
LEAST_MOVE = 4  # roundings of x, below which a pivot is noise

# Hard thresholding
FIRST_JUMP_SHARE = 1 / 16  # of the best gain: smaller gains mostly vanish when others jump
JUMP_SHARE_GROWTH = 4  # so that the third attempt is the best jump alone
UNSETTLED = 8  # divides the multiplier after a jump: nearer 1, the test would overlook it

# Blocks
GRAM_WIDTH_PER_TASK = 80  # up to here a Gram matrix costs less than a round's 40 pairs of products
STIFFENING = 1.25  # over the curvature that a step has met, so that few are taken twice
FISTA_PER_CG_STEP = 5  # steps that cut the residual as much

# Lanes on one CPU
GAIN_FROM_SHARING = 3  # of a step on all columns, when many lanes take it in one product
LEAST_SHARED_COST = 8  # lanes' worth: a product with few vectors runs far below the peak rate
PASSES_TO_TRANSPOSE = 12  # over A, which making its transpose costs
