"""The solver's tuning constants, each with its reason. They trade time against the quality of a plan.

Nothing here is in a problem's own units. A product's *demand scale* is the size of a meaningful change to its order,
about one standard deviation of its demand. A plan's *profit scale* is the profit that rides on such a change to every
order. Work is counted in *cells*, products × scenarios × passes, so that no plan depends on the machine's speed.
"""

import numpy as np

from jaxnv.solver.schedule import Round, Schedule

# ---- The ascent

# Adam's memory is short, as it takes a few dozen steps on a surface that sharpens while it cools.
ADAM = {"learning_rate": 1.0, "b1": 0.5, "b2": 0.9, "eps": 1e-12}
# A slope of one unit profit asks for a move of so many demand scales: the inverse of a newsvendor's curvature.
NEWTON_STEP = 2.5
# A caller's learning rate may be a cautious one, so it gets so many times the steps, of at least so many.
OWN_OPTIMIZER_PATIENCE, OWN_OPTIMIZER_LEAST_STEPS = 6, 8
# Its steps also stay large for longer.
OWN_OPTIMIZER_DELAY = 3.0
# Kinks need more steps, which few scenarios make cheap, but never more than so many times the usual.
MOST_EXTRA_STEPS_AMONG_KINKS = 8
# So many interleaved groups of scenarios are enough to estimate a standard error from.
BATCH_MEANS = 32
# The projection tries these parts of a Newton step. They crowd near zero, where a bound may cut the step short.
PROJECTION_LENGTHS = (0.0, 0.001, 0.01, 0.06, 0.25, 0.6, 1.0)
# The projection revises which resources bind at most this often in a round. The next round goes on from there.
ACTIVE_SET_ROUNDS = 3
# A multiplier reaches so many typical unit profits only where the floors alone overspend.
HIGHEST_MULTIPLIER = 1e3
# An order of so many typical quantities stands for no limit, and stays finite in float32.
BOUNDLESS = 1e15

# ---- The differentiable solve

# So many steps bring the orders near enough for Newton's method, which then needs few of its own.
IMPLICIT_STEPS, MOST_NEWTON_STEPS = 50, 12
# Newton's method tries these parts of its step, and takes the one with the least residual.
NEWTON_LENGTHS = (1.0, 0.4, 0.1, 0.01)
# A residual above this means that Newton's method began too far away, so the ascent runs again, up to so many times.
NEAR_A_ROOT, MOST_ASCENTS = 1e-3, 4
# The Jacobian's columns are worked out so many cells at a time, which bounds the memory.
JACOBIAN_CELLS = 2**20
# A trace cools from the race's first temperature to the polish's, in about as many steps as a winner takes in all.
TRACE = Schedule(
    steps=50, chunks_per_step=8, first_step=0.3, last_step=0.003, first_temperature=0.25, last_temperature=0.005
)

# ---- The race: all candidates on few scenarios and steps, and the survivors on more

# A candidate is dropped only if it trails by so many standard errors, so chance alone almost never drops the best.
STANDARD_ERRORS = 3.0
# Two plans of one assortment whose orders are within so many demand scales will end in the same optimum.
SAME_ORDERS = 0.15
# An assortment that leads at a neighbouring point of a study has so many times a round's slack.
NEIGHBOURS_SLACK = 3.0
# The less a round has ascended, the more a candidate may yet gain, and so the larger its slack.
FIRST_LOOK = Round(Schedule(steps=0), slack=0.12, least=512)
ROUGH = Round(
    Schedule(steps=6, first_step=0.3, last_step=0.08, first_temperature=0.25, last_temperature=0.1, chunks_evaluated=2),
    slack=0.02,
    least=96,
)
FAIR = Round(
    Schedule(
        steps=12,
        chunks_per_step=2,
        first_step=0.3,
        last_step=0.03,
        first_temperature=0.1,
        last_temperature=0.04,
        chunks_evaluated=8,
    ),
    slack=0.004,
    least=16,
)
FINE = Round(
    Schedule(
        steps=16,
        chunks_per_step=4,
        first_step=0.1,
        last_step=0.01,
        first_temperature=0.04,
        last_temperature=0.015,
        chunks_evaluated=32,
    ),
    slack=0.002,
)
# On a smooth surface, from starts that are known to be good, a race can carry fewer laggards along.
QUICK_ROUNDS = (
    Round(ROUGH.schedule._replace(steps=4), ROUGH.slack, least=4),
    Round(FAIR.schedule._replace(steps=8), FAIR.slack / 2, least=2),
    Round(FINE.schedule._replace(steps=8), FINE.slack, most=3),
)
# Before those, a glance at the starts themselves passes on at least one assortment in so many.
QUICK_FIRST_LOOK, ONE_IN_A_GLANCE = Round(FIRST_LOOK.schedule, slack=0.06, least=8), 64
# Such a race leaves out what the surrogate puts this part of the profit scale behind, but keeps one in so many, and so
# many at least. In some hundreds of random problems, no winner was outside the surrogate's best 2%.
SURROGATE_SLACK, ONE_IN_A_SCREEN, LEAST_SCREENED = 0.08, 16, 256
# This takes no step, and evaluates the orders as they are, on all the scenarios that a search ever uses.
APPRAISE = Schedule(steps=0, chunks_per_step=32, chunks_evaluated=32)
# So many assortments × products are held at once, which bounds the memory of an exhaustive race.
BLOCK_CELLS = 2**17
# So many leaders go on from a race. Rounding to packs reorders them, so it needs many. So many are restarted.
LEADERS, LEADERS_FOR_PACKS, LEADERS_RESTARTED = 4, 48, 3
# Of those, so many are sure of the last round if the model works on pairs of products, and each step is dear.
LEADERS_IF_PAIRWISE = 8
# The leaders are restarted at most this many times, while that gains.
RESTARTS = 3

# ---- The mean-value surrogate

# So many scenarios are plenty for it, if they have every product's mean to within this part.
SURROGATE_SCENARIOS, SURROGATE_MEAN_ERROR = 2**14, 0.03
# Overflow from a stock-out comes at random, so it earns this part of what the same steady demand would.
STOCK_OUT_YIELD = 0.6
# About this part of a stocked product's spread of demand spills over to its rivals.
SPILL = 0.3
# A product is clearly worth serving if this part of its margin exceeds what its customers would bring elsewhere.
CLEARLY = 0.7
# Quantiles at so many levels stand in for demand, and multipliers are bisected so many times. Both only set a start.
RATIONING_LEVELS, MULTIPLIER_HALVINGS = 64, 7

# ---- A model with no nearest season, whose starts may be far from its optima

# Its profit curves are measured on so many scenarios, and read at so many levels. They only set starts and scales.
MEASURED_SCENARIOS, MEASURED_LEVELS = 256, 32
# Every start first travels in long steps, as nothing says how many customers a change of assortment sends it.
APPROACH = Schedule(steps=8, first_step=0.8, last_step=0.15, first_temperature=0.3, last_temperature=0.15)
# An order that has covered so many demand scales, of the 3.2 that it could, goes again with steps twice as long.
STILL_APPROACHING, MOST_APPROACHES = 2.0, 24
# The measured scales are less sure than a formula's, so each round allows so many times its usual slack.
MEASURED_SLACK = 2.0
# So many of its starts are improved, as they are only random samples and not the surrogate's own optima.
MEASURED_DESCENTS = 4
# But not one that trails the best start by this part of the profit scale: improving it would only rebuild that start.
HOPELESS_START = 0.25
# Each order is scanned for other peaks at these multiples of its usual size: in steps of 4% up to six times it.
SCAN_MULTIPLES = 2.0 ** np.concatenate([np.arange(-6, -2), np.arange(-16, 0) / 8, np.arange(41) / 16, [3, 3.5, 4]])
SCAN = Schedule(steps=0, chunks_evaluated=4)
# Past so many cells, a scan of every order uses one chunk. That makes it less sure, and so it follows more leads.
QUICK_SCAN_CELLS = 100_000_000
# It may cost so many cells, a few seconds. It is repeated up to so many times while it gains.
SCAN_CELLS, SCAN_ROUNDS = 1_000_000_000, 4
# So many peaks of an order are located, each by so many grids of so many points: to seven digits.
SCAN_PEAKS, ZOOMS, ZOOM_POINTS = 2, 7, 17
# A slope that rises by this part of a unit profit, from one step of the grid to the next, shows a jump.
JUMP = 0.05
# Under a budget, so many of the best sets of jumps that fit together are ascended.
EDGE_SETS = 3
# A compass search ends among kinks that nobody has located, if so many cells pay for a round of it.
COMPASS_CELLS, COMPASS_ROUNDS = 2_000_000, 60
# Its stride starts and ends at so many demand scales: the error of the polish, and that of float64 sums.
FIRST_COMPASS_STRIDE, LAST_COMPASS_STRIDE = 0.02, 1e-9

# ---- The local search

# It starts from so many assortments, of every size, and improves the best few.
STARTS, DESCENTS = 16, 2
# A start that differs from a finished plan in less than this part of its products would end there too.
SAME_BASIN = 0.1
# A round looks closely at so many plans × products, and at no fewer than so many plans.
SHORTLIST_CELLS, SHORTEST_LIST = 144, 4
# Past so many stocked products, moves are screened before they are ascended. Up to so many, every swap is tried.
LARGE_ASSORTMENT, VERY_SMALL_ASSORTMENT = 16, 4
SCREEN = Schedule(steps=0, chunks_evaluated=2)
# The orders may yet gain this part of what a move disturbs, by adjusting to it.
SCREEN_SLACK = 0.06
TRIAL = Schedule(
    steps=6, first_step=0.2, last_step=0.04, first_temperature=0.15, last_temperature=0.08, chunks_evaluated=8
)
# From so many products, a move is priced on a patch, if the model can. That has the products whose orders it shifts
# by so many demand scales, up to so many of them. So many cells of patches stay in a core's cache.
PATCHES_FROM, NOTICEABLE_SHIFT, LARGEST_PATCH, PATCH_CELLS = 64, 0.05, 16, 2**16
# A patch's steps are these parts of Newton's, on so many scenarios, with kinks blurred over so many demand scales.
PATCH_STEPS, PATCH_SCENARIOS, PATCH_BLUR = (0.9, 0.8, 0.6, 0.4), 256, 0.25
# The moves that patches find are tried together on all the scenarios that the patches saw.
AFTER_PATCHES = FAIR.schedule._replace(chunks_evaluated=APPRAISE.chunks_evaluated)
# A patch's gain is too high by up to this part of (shift ÷ demand scale)² profit scales for each order outside it.
NEGLECTED = 0.1
# A trial's gain may be wrong by this part of one product's profit scale.
TRIAL_ERROR = 0.02
# A restart that comes within this part of the profit scale of the leader may yet pass it.
RESTART_SLACK = 0.005
# Float32 cannot vouch for a gain of less than this part of the profit scale.
LEAST_GAIN = 1e-5
# Rounding to packs costs about this part of it, so a round that gains less is the last.
LOST_IN_ROUNDING = 5e-4
# A search ends by itself long before so many rounds. This only guards against a cycle.
MOST_ROUNDS = 60
# In a large assortment, a round prices at most so many single adds and drops.
MOST_FLIPS = 256
# A plan whose orders moved by so many demand scales has other neighbours now, which are worth a new look.
UNSETTLED = 0.5
# An order below this part of its full size is under-stocked, and one below that part may gain from a fresh start.
UNDERSTOCKED, WORTH_REFILLING = 0.25, 0.8
# A product that just fails to pay at the resources' multipliers is fed as if they were this part of their size.
DISCOUNT = 0.8
# A round tries so many swaps and chains, and so many times fewer chains if each step is dear.
SWAPS, CHAINS, FEWER_CHAINS_IF_PAIRWISE = 64, 128, 8
# Even a very small assortment tries no more swaps than this.
MOST_SWAPS = 1024
# In a large range, a climb on the surrogate makes one in so many of the flips that gain at once.
ONE_IN_A_CLIMB = 12
# The surrogate's errors add up along a chain, so it has at most so many flips.
# Each seed branches so many ways at its first step, and then no more.
CHAIN_DEPTH, CHAIN_BRANCHES = 6, 3
# A flip's gain may be wrong by this part of its product's profit scale.
LEEWAY = 0.05
# The surrogate may understate by this part what flips gain from one another.
DOUBT = 0.3

# ---- Perturbation among the kinks of coarse demand

# A perturbed plan settles while already cold, or it would slide back to the smoothed optimum.
SETTLE = Schedule(
    steps=30,
    chunks_per_step=4,
    first_step=0.1,
    last_step=0.003,
    first_temperature=0.03,
    last_temperature=0.002,
    chunks_evaluated=32,
)
# A round costs so many cells, about a tenth of a second, for at most so many copies of so many leading plans.
PERTURBATION_CELLS, MOST_COPIES, PARENTS = 40_000_000, 256, 4
# It stops after so many rounds, or after so many in a row without a gain.
MOST_PERTURBATION_ROUNDS, PERTURBATION_PATIENCE = 8, 2

# ---- Whole packs

# An order may move by so many packs in a round, or by so many demand scales if it has no pack.
PACK_STEPS, LOOSE_STEPS = (0, -1, 1, -2, 2), (0, -0.3, 0.3, -1, 1)
# Packs finer than these parts of a demand scale move several at a time, or whole units would take thousands of rounds.
FIRST_STRIDE, LAST_STRIDE = 0.03, 1e-5
# So many of the best single moves are also tried in pairs.
PAIRED_MOVES = 48
# A descent has at most so many rounds, and the search at most so many restarts from a perturbed plan.
MOST_PACK_ROUNDS, PACK_RESTARTS = 50, 24
# The search may spend so many cells, about a third of a second, in batches of so many, with an overhead for each round.
PACK_WORK, PACK_BATCH_WORK, PACK_ROUND_WORK = 20_000_000, 600_000, 150_000
# An unrounded plan from the race may be this part of its profit scale below its optimum.
RELAXATION_ERROR = 0.002
# The knapsack searches so many products that are nearest to a tie, with a beam so wide. The rest are clear cases.
KNAPSACK_CORE, KNAPSACK_BEAM = 14, 256
# Its multiplier is bisected so many times, over six orders of magnitude.
KNAPSACK_HALVINGS = 16
# Each single move is evaluated if one plan costs at most so many cells, or all moves so many. Else they are estimated.
MOVES_TRIED_UP_TO, ALL_MOVES_TRIED_UP_TO = 20_000_000, 30_000_000
# Demand's density near its best order is about this, in demand scales: a normal's at its middle.
DENSITY = 0.4

# ---- Exchanges of packs and products, under a budget or a space

# The search expands as many plans as so many cells pay for, about a second's worth, within these bounds.
EXCHANGE_WORK, LEAST_EXPANSIONS, MOST_EXPANSIONS = 600_000_000, 4, 30
# An expansion combines changes to so many products, in two beams so wide, and evaluates so many of the results.
EXCHANGE_CORE, EXCHANGE_BEAM, EXCHANGES_TRIED = 40, 384, 128
# It keeps so many plans to expand, and passes over an assortment once it has expanded so many of that one's.
OPEN_PLANS, VISITS_TO_AN_ASSORTMENT = 2048, 2

# ---- Fill rates that are not floors on the orders

# An ascent ends within so many demand scales of a fill rate, on either side.
NEAR_A_FILL_RATE = 0.3
# One that ends further short probably cannot meet it, and pays so many more unit profits for each customer.
FAR_SHORT = 20.0
# Between whole-numbered plans, so many unit profits for each customer outweigh any profit.
SHORTFALL_PENALTY = 1e4

# ---- The finish

# The evaluator prices what these two reach. The second is for coarse demand, whose kinks warmth would blur.
POLISH = Schedule(
    steps=10, chunks_per_step=32, first_step=0.012, last_step=0.001, first_temperature=0.008, last_temperature=0.002
)
POLISH_COLD = Schedule(
    steps=32, chunks_per_step=32, first_step=0.01, last_step=0.0002, first_temperature=0.003, last_temperature=0.0002
)
# A slope of so many unit profits after polishing shows a long, gentle ridge, along which there may be more to gain.
RIDGE_SLOPE = 0.003
ALONG_A_RIDGE = Schedule(
    steps=30, chunks_per_step=8, first_step=0.2, last_step=0.005, first_temperature=0.03, last_temperature=0.008
)
# Among so many scenarios that all differ, a kink is worth about a millionth, and no order is moved onto one.
KINKS_BLUR_FROM = 1024
BRIEF_POLISH = POLISH._replace(steps=5, last_step=0.002, last_temperature=0.003, chunks_evaluated=32)
LAST_LOOK = Schedule(
    steps=1,
    chunks_per_step=2**20,
    first_step=1e-6,
    last_step=1e-6,
    first_temperature=0.003,
    last_temperature=0.003,
    chunks_evaluated=2**20,
)
# Polishing gains at most this part of the profit scale, so only plans that close are polished, and only so many.
POLISH_GAIN, FINALISTS = 1e-4, 4
# Orders that are not yet stationary are polished again, longer and from this step, up to so many times in all.
RETRY_STEP, POLISH_ATTEMPTS = 0.2, 3
# Where no trial can be afforded, an order within so many demand scales of its floor is put on it.
ON_A_BOUND = 1e-3
# A multiplier below this part of a typical one is the ascent's noise.
LEAST_MULTIPLIER = 1e-4
# An order of so many tokens is no real order, and it earns less than this part of the objective.
NO_REAL_ORDER, NEGLIGIBLE = 1e3, 1e-8
# Two float64 sums of the same terms may differ by this part.
SUM_ROUNDING = 1e-12

# ---- Stock on hand

# So many searches may be spent on which products get their minimum order on top of it, and which get none.
TOP_UP_SEARCHES = 24

# ---- The most at stake

# At most this many searches are made at smaller rates of substitution. Each costs as much as the first.
SEARCHES_AT_SMALLER_RATES = 4
# They end once the root of what a plan puts at stake is within this part of the root of the limit.
NEAR_THE_STAKE = 0.05
# This many halvings find the last safe plan between two, to within a few millionths of the profit.
HALVINGS_OF_A_WALK = 12
# The orders of this many products are then changed singly and in pairs: those on which the searches disagreed most.
SAFE_MOVE_PRODUCTS = 8
# Those moves may evaluate this many cells, counted as plans × products × scenarios. It is about a tenth of a second.
SAFE_MOVE_WORK = 2**24
# Their steps, in standard deviations of demand, start at the first and shrink until they are below the last.
FIRST_SAFE_STEP, LAST_SAFE_STEP = 0.25, 0.003

# ---- The nearest rival assortment

# Up to so many optional products, every assortment is a candidate. So many of the best are solved in full.
RIVALS_ENUMERATED, RIVALS_SOLVED = 12, 3
# An order below so many demand scales makes an assortment just a smaller one in disguise.
EMPTY = 0.02

# ---- The runtime

# A CPU's batch has so many products × scenarios × candidates, which fit a core's cache, and at most so many candidates.
# A lone search often has only a few, and the rest would be padding.
CPU_BATCH, CPU_BATCH_OF_A_STUDY = (8192, 16), (24_576, 32)
# A chunk has so many scenarios: enough to fill the vector units, and few enough for a cheap first look.
SMALL_CHUNK, CHUNK = 32, 128
# CVaR is taken within each chunk, so it needs one that is up to this large.
CHUNK_FOR_RISK = 4096
# A call has room for so many candidates × products. A CPU's is always this large, however few come.
CPU_CALL_CELLS, CPU_CALL_CELLS_OF_A_STUDY, GPU_CALL_CELLS = 2**13, 2**15, 2**22
# A call runs at most so many rounds.
MOST_RUNGS = 5
# A step keeps at most so many bytes alive for each cell, and a GPU is full with so many cells.
BYTES_PER_CELL, GPU_CELLS = 64, 2**24
# A call may take this part of a GPU's memory, as a study keeps a few in flight.
GPU_MEMORY = 0.25
# Less work than this is not worth handing to another thread.
CELLS_FOR_A_THREAD = 400_000
# A call has so many cells, about a tenth of a second, so that the clock and the progress bar are consulted often.
CELLS_PER_CALL = 5e7
# A call of fewer seconds is mostly overhead, and says nothing of the pace.
SHORTEST_TIMING = 0.02
# Scenarios are dealt so many cells at a time, which bounds the memory.
DEALT_CELLS = 2**18
