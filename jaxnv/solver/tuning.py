"""The solver's tuning constants. They trade time against the quality of a plan, which `experiments.ablation` measures.

Nothing here is in a problem's own units. A product's *demand scale* is the size of a meaningful change to its order,
about one standard deviation of its demand. A plan's *profit scale* is the profit that rides on such a change to every
order, and a *unit profit* is what rides on one unit. Work is counted in *cells*, products × scenarios × passes, so that
no plan depends on the machine's speed.
"""

import numpy as np

from jaxnv.solver.schedule import Round, Schedule

# ---- The ascent

# Adam's memory is short, as it takes a few dozen steps on a surface that sharpens while it cools.
ADAM = {"learning_rate": 1.0, "b1": 0.5, "b2": 0.9, "eps": 1e-12}
NEWTON_STEP = 2.5  # Demand scales to move for a slope of one unit profit: the inverse of a newsvendor's curvature.
# A caller's learning rate may be cautious, so its steps are multiplied, have a least number, and stay large for longer.
OWN_OPTIMIZER_PATIENCE, OWN_OPTIMIZER_LEAST_STEPS, OWN_OPTIMIZER_DELAY = 6, 8, 3.0
MOST_EXTRA_STEPS_AMONG_KINKS = 8  # Few scenarios make steps cheap and kinks many, so steps are multiplied up to this.
BATCH_MEANS = 32  # Interleaved groups of scenarios, from which standard errors are estimated.
# The fractions of a Newton step that the projection tries. They crowd near zero, where a bound may cut the step short.
PROJECTION_LENGTHS = (0.0, 0.001, 0.01, 0.06, 0.25, 0.6, 1.0)
HIGHEST_MULTIPLIER = 1e3  # In typical unit profits. It is reached only where the floors alone overspend.
BOUNDLESS = 1e15  # In typical quantities. It stands for no limit, and stays finite in float32.
# A trace cools from the search's first temperature to the polish's, in about as many steps as a winner takes in all.
TRACE = Schedule(50, 8, first_step=0.3, last_step=0.003, first_temperature=0.25, last_temperature=0.005)

# ---- Successive halving. A `Schedule` begins with its steps, and then the chunks of scenarios in each step.

STANDARD_ERRORS = 3.0  # A candidate must trail by this many to be dropped, so chance almost never drops the best.
SAME_ORDERS = 0.15  # In demand scales. Two plans of one assortment that are this near will end in the same optimum.
# The less a round has ascended, the more a candidate may yet gain, and so the larger its slack.
FIRST_LOOK = Round(Schedule(0), slack=0.12, least=512)
ROUGH = Round(
    Schedule(6, 1, first_step=0.3, last_step=0.08, first_temperature=0.25, last_temperature=0.1, chunks_evaluated=2),
    slack=0.02,
    least=96,
)
FAIR = Round(
    Schedule(12, 2, first_step=0.3, last_step=0.03, first_temperature=0.1, last_temperature=0.04, chunks_evaluated=8),
    slack=0.004,
    least=16,
)
FINE = Round(
    Schedule(
        16, 4, first_step=0.1, last_step=0.01, first_temperature=0.04, last_temperature=0.015, chunks_evaluated=32
    ),
    slack=0.002,
)
# On a smooth surface, from starts that are known to be good, shorter rounds with fewer candidates are enough.
QUICK_FIRST_LOOK = Round(Schedule(0), slack=0.06, least=8)
QUICK_ROUNDS = (
    Round(ROUGH.schedule._replace(steps=4), ROUGH.slack, least=4),
    Round(FAIR.schedule._replace(steps=8), FAIR.slack / 2, least=2),
    Round(FINE.schedule._replace(steps=8), FINE.slack, most=3),
)
ONE_IN_A_FIRST_LOOK = 64  # The quick first look passes on at least one assortment in this many.
# Before it, the surrogate screens out all but one assortment in 16, or 256 if that is more. In some hundreds of random
# problems, no winner was outside the surrogate's best 2%.
ONE_IN_A_SCREEN, LEAST_SCREENED = 16, 256
APPRAISE = Schedule(0, 32, chunks_evaluated=32)  # It evaluates orders as they are, on all the scenarios of a search.
MOST_JOINED = 16  # Problems with up to this many products are searched as arrays, and larger ones one by one.
BLOCK_CELLS = 2**17  # Assortments × products held at once, which bounds the memory of an exhaustive search.
CELLS_OF_ALL_PROBLEMS = 2**18  # The same for all the problems of a batch that are searched at once.
LEADERS = 4  # The plans that go on from the last round.
LEADERS_FOR_PACKS = 48  # Rounding to packs reorders the leaders, so it needs many.
LEADERS_IF_PAIRWISE = 8  # Those sure of the last round if the model works on pairs of products, and each step is dear.
LEADERS_RESTARTED = 3  # Those that are restarted towards other optima of their orders.
RESTART_SLACK = 0.005  # Of the profit scale. A restart that comes this near to the leader may yet pass it.

# ---- The mean-value surrogate

# It uses a sample of this size, if that has every product's mean to within this fraction.
SURROGATE_SCENARIOS, SURROGATE_MEAN_ERROR = 2**14, 0.03
STOCK_OUT_YIELD = 0.6  # Overflow from a stock-out comes at random, so it earns this part of what steady demand would.
SPILL = 0.3  # About this part of a stocked product's spread of demand spills over to its rivals.
CLEARLY = 0.7  # A product is clearly worth serving if this part of its margin beats what its customers bring elsewhere.
RATIONING_LEVELS = 64  # Quantiles that stand in for demand when a start is fitted to the resources.
MULTIPLIER_HALVINGS = 7  # Bisections of the multipliers for that start.

# ---- A user's model, whose scales are measured and whose starts may be far from its optima

MEASURED_SCENARIOS, MEASURED_LEVELS = 256, 32  # The sample and the grid of its profit curves, which only set starts.
NEAR_A_MEASUREMENT = 1.0  # In a study, those serve any problem whose numbers differ by no more than this part.
# Every start first approaches its optimum in long steps, as nothing says how many customers an assortment sends it.
APPROACH = Schedule(8, 1, first_step=0.8, last_step=0.15, first_temperature=0.3, last_temperature=0.15)
# An order that covered 2 demand scales, of the 3.2 that it could, goes again with longer steps, up to 24 times.
STILL_APPROACHING, MOST_APPROACHES = 2.0, 24
MEASURED_SLACK = 2.0  # Measured scales are less sure than a formula's, so each round's slack is multiplied by this.
MEASURED_DESCENTS = 4  # The starts that are improved. They are random samples, and not the surrogate's own optima.
# Each order is scanned for other peaks at these multiples of its usual size: in steps of 4% up to six times it.
SCAN_MULTIPLES = 2.0 ** np.concatenate([np.arange(-6, -2), np.arange(-16, 0) / 8, np.arange(41) / 16, [3, 3.5, 4]])
SCAN = Schedule(0, chunks_evaluated=4)
QUICK_SCAN_CELLS = 100_000_000  # A scan that would cost more uses one chunk of scenarios.
SCAN_CELLS = 1_000_000_000  # A scan that would still cost more than this, a few seconds, is not made.
SCAN_ROUNDS, SCAN_PEAKS = 4, 2  # The most scans, and the peaks of each order that a scan follows.
ZOOMS, ZOOM_POINTS = 7, 17  # Seven ever finer grids of 17 points locate a peak to seven digits.
JUMP = 0.05  # In unit profits. A slope that rises by this from one step of the grid to the next shows a jump.
EDGE_SETS = 3  # Under resources, this many of the best sets of jumps that fit together are ascended.
# In a study, the joint ascent and the full scan are left out unless one of two quick checks raises a doubt.
RIDGE_CHECK = Schedule(3, 32, first_step=0.03, last_step=0.01, first_temperature=0.05, last_temperature=0.05)
STILL_ON_A_SLOPE = 0.02  # In unit profits. A steeper slope after those steps shows a ridge.
# In unit profits: a second peak may gain this on each of its units, and its valley is this deep for each demand scale.
NEARLY_AS_HIGH, LEAST_VALLEY = 0.1, 0.01
COMPASS_CELLS, COMPASS_ROUNDS = 2_000_000, 60  # The most that a round of compass search may cost, and the most rounds.
# In demand scales, its stride falls from the error of the polish to that of float64 sums.
FIRST_COMPASS_STRIDE, LAST_COMPASS_STRIDE = 0.02, 1e-9

# ---- The local search

STARTS, DESCENTS = 16, 2  # The assortments that it starts from, of every size, and how many of those it improves.
HOPELESS_START = 0.25  # Of the profit scale. Improving a start that trails the best by more only rebuilds that one.
SAME_BASIN = 0.1  # A start that differs from a finished plan in less than this part of its products would end there.
SHORTLIST_CELLS, SHORTEST_LIST = 144, 4  # A round's closer look has this many plans × products, and at least 4 plans.
LARGE_ASSORTMENT = 16  # With more stocked products than this, moves are screened before they are ascended.
VERY_SMALL_ASSORTMENT = 4  # With no more than this, every swap is tried, as the surrogate judges those poorly.
SCREEN = Schedule(0, chunks_evaluated=2)
SCREEN_SLACK = 0.06  # The orders may yet gain this part of what a move disturbs, by adjusting to it.
TRIAL = Schedule(
    6, 1, first_step=0.2, last_step=0.04, first_temperature=0.15, last_temperature=0.08, chunks_evaluated=8
)
TRIAL_ERROR = 0.02  # A trial's gain may be wrong by this part of one product's profit scale.
PATCHES_FROM = 64  # From this many products, a move is evaluated on a patch, if the model can.
NOTICEABLE_SHIFT = 0.05  # In demand scales. A patch has the products whose orders the move shifts by more.
LARGEST_PATCH, PATCH_CELLS = 16, 2**16  # The most products in a patch, and the cells that stay in a core's cache.
PATCH_STEPS, PATCH_SCENARIOS = (0.9, 0.8, 0.6, 0.4), 256  # A patch's steps as parts of Newton's, and their sample.
PATCH_BLUR = 0.25  # In demand scales. A patch's kinks are smoothed over this.
# A patch's gain is too high by up to this part of (shift ÷ demand scale)² profit scales for each order outside it.
NEGLECTED = 0.1
# The moves that patches find are tried together on all the scenarios that the patches saw.
AFTER_PATCHES = FAIR.schedule._replace(chunks_evaluated=APPRAISE.chunks_evaluated)
LEAST_GAIN = 1e-5  # Of the profit scale. Float32 cannot vouch for a smaller gain.
LOST_IN_ROUNDING = 5e-4  # Rounding to packs costs about this part of it, so a round that gains less is the last.
MOST_ROUNDS = 60  # A search ends by itself long before this, which only guards against a cycle.
MOST_FLIPS = 256  # The single adds and drops that a round evaluates in a large assortment.
UNDERSTOCKED = 0.25  # An order below this part of its full size is deliberately under-stocked.
WORTH_REFILLING = 0.8  # An order below this part of its full size may gain from a fresh start.
SWAPS, CHAINS = 64, 128  # How many of each a round tries.
FEWER_CHAINS_IF_PAIRWISE = 8  # The chains are divided by this where each step is dear.
MOST_SWAPS = 1024  # Even a very small assortment tries no more.
ONE_IN_A_CLIMB = 12  # In a large range, a step of a climb on the surrogate makes one in this many of the gaining flips.
CHAIN_DEPTH = 6  # The most flips in a chain, along which the surrogate's errors add up.
CHAIN_BRANCHES = 3  # The ways in which each chain branches at its first step.
LEEWAY = 0.05  # A flip's gain may be wrong by this part of its product's profit scale.

# ---- Perturbation among the kinks of coarse demand

# A perturbed plan settles while already cold, or it would slide back to the smoothed optimum.
SETTLE = Schedule(
    30, 4, first_step=0.1, last_step=0.003, first_temperature=0.03, last_temperature=0.002, chunks_evaluated=32
)
PERTURBATION_CELLS = 40_000_000  # The work of a round, about a tenth of a second.
MOST_COPIES, PARENTS = 256, 4  # A round's perturbed plans, and the leading plans that they are copies of.
COPIES_WITH_MANY_SCENARIOS = 16  # With a year of days, more copies gained under 0.001%.
MOST_PERTURBATION_ROUNDS, PERTURBATION_PATIENCE = 8, 2  # It also stops after two rounds in a row without a gain.

# ---- The pattern search on a lattice

ROUNDS_BEFORE_A_LATTICE = (*QUICK_ROUNDS[:-1], QUICK_ROUNDS[-1]._replace(most=LEADERS))
LEAST_SCENARIOS_FOR_A_LATTICE = 100  # With fewer, orders in any amounts have ridges that no lattice follows.
# In demand scales: the first step among kinks, and the last of a product that has no pack.
FIRST_STEP_AMONG_KINKS, FINEST_STEP, STEPS_SHRINK_BY = 0.125, 0.002, 4
# The combinations whose gains a turn predicts, without resources and with them, and those that it then tries.
MOST_COMBINATIONS, COMBINATIONS_TRIED = (600, 3200), 15
FILLERS = 2  # The products that are tried as the filler, and the parts of its reach at which its profit is measured.
FILLER_MOVES = np.array([-1, -0.6, -0.3, -0.1, 0, 0.1, 0.3, 0.6, 1])
LEAST_GAIN_ON_A_LATTICE = 1e-7  # Of the profit scale. Float32 cannot vouch for a smaller difference.
MOST_TURNS_ON_A_LATTICE = 60  # A search ends by itself long before this.
GAIN_OF_A_STEP = 0.05  # Shorter steps gain no more than this part of the profit that rides on one step of every order.
ROUNDING_COVERED = 5e-4  # Of the profit scale. If rounding loses less, any rival that could win is among the leaders.
RIVALS_IN_A_WAVE = (2, 6, 48)  # The other assortments are rounded in waves, as each good plan rules out more of them.

# ---- Whole packs, in a large range or for any model

PACK_STEPS = (0, -1, 1, -2, 2)  # The moves of an order in a round, in packs.
LOOSE_STEPS = (0, -0.3, 0.3, -1, 1)  # The same for a product that has no pack, in demand scales.
# In demand scales. Finer packs move several at a time, or whole units would take thousands of rounds.
FIRST_STRIDE, LAST_STRIDE = 0.03, 1e-5
PAIRED_MOVES = 48  # This many of the best single moves are also tried in pairs.
MOST_PACK_ROUNDS, PACK_RESTARTS = 50, 24  # The most rounds in a descent, and the most restarts from a perturbed plan.
# The cells that the whole search may spend, about a third of a second; those of a batch; and a round's overhead.
PACK_WORK, PACK_BATCH_WORK, PACK_ROUND_WORK = 20_000_000, 600_000, 150_000
RELAXATION_ERROR = 0.002  # Of the profit scale. An unrounded leader may be this far below its optimum.
KNAPSACK_CORE, KNAPSACK_BEAM = 14, 256  # The products nearest to a tie, which a beam of this width searches.
KNAPSACK_HALVINGS = 16  # Bisections of the knapsack's multiplier, over six orders of magnitude.
# Single moves are evaluated if one plan costs no more than the first, or all of them the second. Else it estimates.
MOVES_TRIED_UP_TO, ALL_MOVES_TRIED_UP_TO = 20_000_000, 30_000_000
DENSITY = 0.4  # Demand's density near its best order, in demand scales: about a normal's at its middle.

# ---- Exchanges of packs and products, under resources

# The search expands as many plans as these cells pay for, about a second's worth, within these two bounds.
EXCHANGE_WORK, LEAST_EXPANSIONS, MOST_EXPANSIONS = 600_000_000, 4, 30
EXCHANGE_CORE, EXCHANGE_BEAM = 40, 384  # The products whose changes an expansion combines, and the width of its beams.
EXCHANGES_TRIED = 128  # The combinations that it then evaluates.
OPEN_PLANS = 2048  # The plans that are kept to be expanded.
VISITS_TO_AN_ASSORTMENT = 2  # An assortment is passed over once this many of its plans have been expanded.

# ---- Fill rates that are not floors on the orders

NEAR_A_FILL_RATE = 0.3  # In demand scales. An ascent ends this near to a fill rate that it can meet.
FAR_SHORT = 20.0  # One that ends further short pays this many more unit profits for each customer.
SHORTFALL_PENALTY = 1e4  # Unit profits for each customer short. Between whole-numbered plans it outweighs any profit.

# ---- The finish

POLISH = Schedule(10, 32, first_step=0.012, last_step=0.001, first_temperature=0.008, last_temperature=0.002)
# This is for coarse demand, whose kinks a warmer polish would blur.
POLISH_COLD = Schedule(32, 32, first_step=0.01, last_step=0.0002, first_temperature=0.003, last_temperature=0.0002)
# This is enough for a smooth surface.
BRIEF_POLISH = POLISH._replace(steps=5, last_step=0.002, last_temperature=0.003, chunks_evaluated=32)
BRIEF_POLISH_STEPS = (5, 10, 24)  # With no resource, one or more. Multipliers take longer to settle than orders.
# A step of no length, which measures the slopes on every scenario where the polish saw only some.
LAST_LOOK = Schedule(1, 2**20, 1e-6, 1e-6, first_temperature=0.003, last_temperature=0.003, chunks_evaluated=2**20)
RIDGE_SLOPE = 0.003  # In unit profits. A steeper slope after polishing shows a long ridge, with more to gain along it.
ALONG_A_RIDGE = Schedule(30, 8, first_step=0.2, last_step=0.005, first_temperature=0.03, last_temperature=0.008)
POLISH_GAIN = 1e-4  # Of the profit scale. Polishing gains no more, so only plans this near the leader are polished.
FINALISTS = 4  # The most plans that are polished.
RETRY_STEP, POLISH_ATTEMPTS = 0.2, 3  # Orders that are not stationary are polished again, from this step.
ON_A_BOUND = 1e-3  # In demand scales. Where no trial can be afforded, an order this near its floor is put on it.
LEAST_MULTIPLIER = 1e-4  # Of a typical multiplier. A smaller one is the ascent's noise.
# An order within this multiple of `Feasible.negligible_order` is no real order, if it earns this part of the objective.
NO_REAL_ORDER, NEGLIGIBLE = 1e3, 1e-8
SUM_ROUNDING = 1e-12  # Two float64 sums of the same terms may differ by this part.
TOP_UP_SEARCHES = 24  # The searches for which products get their minimum order on top of stock on hand.

# ---- The most at stake

SEARCHES_AT_SMALLER_RATES = 4  # The most searches at smaller rates of substitution. Each costs as much as the first.
NEAR_THE_STAKE = 0.05  # They end once the root of what a plan puts at stake is within this part of the limit's root.
HALVINGS_OF_A_WALK = 12  # They find the last safe plan between two, to within a few millionths of the profit.
SAFE_MOVE_PRODUCTS = 8  # The products on which the searches disagreed most, which are then moved singly and in pairs.
SAFE_MOVE_WORK = 2**24  # The cells that those moves may evaluate, about a tenth of a second.
FIRST_SAFE_STEP, LAST_SAFE_STEP = 0.25, 0.003  # The range of their steps, in standard deviations of demand.

# ---- Devices

# A CPU's batch has at most these cells, which fit a core's cache, and at most this many candidates. A lone problem
# often has only a few, and the rest would be padding.
CPU_BATCH, CPU_BATCH_OF_A_STUDY = (8192, 16), (24_576, 32)
SMALL_CHUNK, CHUNK = 32, 128  # Scenarios in a chunk: enough to fill the vector units, and few enough for a cheap look.
CHUNK_FOR_RISK = 4096  # CVaR is taken within each chunk, so its chunks may be this large.
CPU_CALL_CELLS, GPU_CALL_CELLS = 2**13, 2**22  # The candidates × products that a call has room for.
BYTES_PER_CELL = 64  # The most memory that a step keeps alive for each cell.
GPU_CELLS = 2**24  # A GPU is full with this many cells at once.
GPU_MEMORY = 0.25  # The part of a GPU's memory that a call may take, as a study keeps a few in flight.
