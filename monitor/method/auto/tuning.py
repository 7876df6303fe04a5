"""Every tuned constant of the `auto` method, with the evidence for it.

A pair such as 0.05 / 0.90 is false alarms / detection. "Ablation" is the table that
`python -m benchmarks.ablation` prints, as docs/accuracy.md shows. A constant with no figure
is a convention or a rough choice.

Numba compiles constants into its cached functions. After changing one that warp.py or
alignment.py reads, delete `__pycache__`.
"""

import numpy as np

# The history.

FEWEST_BATCHES = 10
SMALL_SAMPLE, LARGE_SAMPLE = 30, 100  # Batches that a costly choice or a costly estimate rests on.
MOSTLY = 0.8  # The share of batches that must have something for it to be usual.

# Alignment.

FIXED_DURATION_SD = 0.02  # A phase whose log duration varies less than this runs on a timer.
# A running phase's pace is tried at these many sd from usual, on so many readings. Ablation:
# without it, a fifth of a tagged reactor's faults get no warning.
LOG_PACES = np.linspace(-4, 4, 41)
PACE_READINGS = 12
MISFIT_DEGREES_OF_FREEDOM = 3.0  # Heavy tails, so that one faulty sensor cannot steer alignment.
WARP_PRICE = 2.0  # Of a change of pace by the whole usual pace, in units of log likelihood.
WARP_FASTEST = 4.0  # Times the usual pace.
WARP_BEAM = 80.0  # Paths that cost this much more than the best are dropped.
WARP_LAG = 2  # Readings. Ablation: a running batch's newest ones are placed too poorly to judge.
# A sensor that is off by over 2 sd throughout is tried without that offset, at a price a reading.
WARP_OFFSET_ROUNDS, WARP_LEAST_OFFSET, WARP_OFFSET_PRICE = 2, 2.0, 0.5
WARP_FEWEST_READINGS = 15
# A rare recipe is warped only if its largest relative is, which needs so many batches. If each
# decides for itself, a quarter of the batches of D in `benchmarks.products` alarm.
WARP_FEWEST_BATCHES = 9
WARP_TRIAL_ROUNDS, WARP_FINAL_ROUNDS = 4, 2
WARP_CLEAR_COURSE = 0.5  # A sensor guides the warp if its course is this large beside its misfit.
WARP_LEAST_GAIN = 1.5  # Warping must cut the sensors' log misfits by this much in all.

# A sensor's model.

SHAPE_BINS = 32
CLEAR_COURSE = 3.0  # The mean trajectory must vary this many times more than chance would make it.
QUIETEST_SPREAD, QUIETEST_RUNNING_SPREAD = 0.5, 0.25  # As shares of the typical spread.
# Weighted least squares is used when the mean variance is this many times the median. Ablation:
# without it, over a third of a controlled reactor's clean histories lose a batch.
UNEVEN_SPREAD = 2.0
LATE_TAG_FLOOR = 0.5  # Readings by which a phase tag may be out, at a step in the trajectory.
LONGEST_AR = 12  # The paper's order for FordA.
MIXED = ((1, 1), (2, 1), (2, 2))
BATCHES_A_COEFFICIENT, READINGS_A_COEFFICIENT = 8, 12
ORDER_PENALTY = 1.5
# A pole and a zero this close leave their coefficients free to stray. Ablation: without this,
# more clean histories lose a batch.
CANCELLING_ROOTS = 0.4
STRAYING_PHI = 0.2  # Without it, 0.08 fewer of ElectricDevices' faults are found at alpha 0.01.
LINKED = 0.5  # The least correlation of two sensors' residuals that gets a chart.

# How readings were logged.

# A stretch is logged on change if this share of batches have a gap in it. Ablation: without this,
# false alarms on the battery are over three times as many.
ON_CHANGE_SHARE = 0.3
# A history is compressed if this share of its readings lie on straight lines. Ablation: without
# this, over twice as many raw batches alarm against it.
COMPRESSED_SHARE = 0.5
# The error that coarse logging adds, in sd of the noise, and the share of it that a level bears.
# They are set by "Coarser logging" in `benchmarks.cases`.
COMPRESSION_ERROR, SLOW_ERROR, COARSE_LEVEL = 2.0, 0.5, 0.5
COMPRESSED_FLOOR = 0.3  # The least sd of a compressed sensor's shape, as a share of the tolerance.

# Scoring.

# Each kind's share of the false alarms. Ablation has a row for each kind.
WEIGHTS = {
    "dynamics": 4.0,
    "level": 4.0,
    "shape": 1.5,
    "noise": 1.0,
    "spike": 1.0,
    "oscillation": 1.0,
    "link": 1.0,
    "missing": 1.0,
    "stuck": 1.0,
    "timing": 1.0,
    "duration": 0.5,
}
FLAT_SHAPE_WEIGHT = 0.25  # The shape of a sensor with no course repeats what its dynamics say.
# A feature that never varied in the history is not thereby infinitely sure.
LEAST_SD = {
    "dynamics": 1e-4,
    "noise": 0.01,
    "spike": 0.1,
    "oscillation": 0.1,
    "link": 0.05,
    "missing": 0.02,
    "stuck": 0.12,
    "timing": 0.05,
    "duration": 0.01,
}
SOFTNESS = 2.0  # Of the soft maximum over the charts.
FOLDS = 50
BATCHES_A_FEATURE = 3  # With fewer, a chart's features are taken as independent.
# Of a chart's tail, as real features are heavier than normal. With 10 for a running batch, a third
# fewer of the reactor's broken links are warned of.
DEGREES_OF_FREEDOM = 25
LAST_RANK = 3  # Above the third highest score, p-values come from the fitted tail.
LEAST_TAIL_SCALE = 0.3
SET_ASIDE_WEIGHT = 0.4  # The chance that a batch which was set aside was good after all.

# Screening the history. "history" and "quiet" in the accuracy benchmarks pull these both ways:
# a stricter screen finds more faults after a dirty history, and alarms more after a clean one.

SUSPECT_SHARE, SCREENING_ROUNDS = 0.1, 2
OUTLIER_MARGIN, OUTLIER_ALPHA_SHARE, OUTLIERS_BY_CHANCE = 8.0, 0.2, 0.7
OUTLIER_POWER = 2  # Each further suspect needs a smaller p-value, by this power of their count.
# A phase that so many batches have is a habit of the plant, and makes none of them an outlier.
# Ablation: without this, a plant with optional phases alarms eight times as often.
HABIT = 3

# The baseline. Ablation: if it stays fixed, over half of the rig's good batches alarm.

GAINS = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)
FALSE_WANDER = 0.02  # The chance that a steady history is taken to wander.
IN_STEP = 0.7  # Levels that correlate this well share one gain.
ISOLATED = 3.0  # Of the Hampel filter. Ablation: without it, the battery's faults are found less.
JUMP_DEVIATIONS = 5.0
BLAMED_Z = 2.0  # A chart this high in an alarming batch is held, or moved by a mark.
FAR_MOVE_Z = 2.0  # Ablation: without an alternative, the batch after an odd one always alarms.
MARK_PATIENCE = 10  # Batches. Ablation: with 1, the etcher alarms more often after marks.
# How the scatter grows after a mark, its cap, and its forgetting. Ablation: without it, marks
# hardly help the etcher.
SCATTER_GROWTH, MOST_SCATTER_GROWTH, SCATTER_WEIGHT = 0.5, 10.0, 0.1
# In sd of the history. Ablation: it costs the real data in time order nothing, and without
# it a creep never alarms.
WANDER_LIMIT = 8.0

# Several recipes. `benchmarks.products` judges these.

FEWEST_OF_A_RECIPE = 3
ENOUGH_OF_A_RECIPE = 30  # With fewer batches, a recipe that has relatives borrows from them.
BORROWING_SIZES = (3, 4, 6, 10, 18)  # A borrower is calibrated for the largest that it reaches.
BORROWED_WEIGHT = 10  # Degrees of freedom that the relatives' variance counts for.
BORROWED_MARGIN = 1.3  # Times the variance, as a recipe is less like its relatives than they are.
BORROWED_LEAST_SPREAD = 0.7  # Of the readings' spread, for a level or a part of the shape.
BORROWED_SHRINKAGE = 0.1  # Of the relatives' correlations.
CARRIED_MARK_ERROR = 0.25  # The share by which a change to a unit may differ between recipes.

# Drift.

DRIFT_WEIGHT = 0.2  # The textbook weight of an EWMA for shifts of about one sd.
DRIFT_CHANCE = 0.004  # For each batch. "False drift" in `benchmarks.detection` is the outcome.
DRIFT_ANCHOR_BATCHES = 10  # A unit that the history lacks is compared with its own first batches.
DRIFT_ENDED_Z = 0.5
DRIFT_JOINS = 0.7  # Of the limit. Ablation: without it, one drift makes several events.

# A running batch. `benchmarks.running` judges these.

PREFIX_SHARES = (0.25, 0.5, 0.75)
PREFIX_BUDGET, WINDOW_BUDGET, OVERRUN_BUDGET = 0.6, 0.3, 0.1  # Shares of alpha.
OVERRUN_MARGIN = (0.05, 2)  # A share of the usual duration, and a number of readings.
# With equal weights, a third fewer of the reactor's hunting loops are warned of within a tenth.
WINDOW_WEIGHTS = {
    "level": 1.0,
    "shape": 1.0,
    "spike": 1.0,
    "noise": 1.0,
    "oscillation": 4.0,
    "link": 2.0,
    "stuck": 0.5,
    "missing": 0.5,
}
# A window's statistic below this size counts as this size, so a quiet history stays tolerant.
WINDOW_LEAST_SIZES = dict(
    zip(WINDOW_WEIGHTS, (0.05, 0.05, 2.0, 0.8, 1.0, 0.5, 4.0, 0.5), strict=True)
)
WINDOW_LEAST_SD = 0.1
# A good batch this far above the next is left out of a look. Without that, the reactor of seed 2004
# gets no warning of any fault.
LONE_SCORE_MARGIN = 16.0
# Where running batches spread more than finished ones, beyond chance, their position is unsure,
# and the excess is widened. Ablation: without it, fewer of a tagged reactor's faults are warned of.
RUNNING_SPREAD_BY_CHANCE, RUNNING_WIDENING = 1.2, 2.0
FAR_BASELINE = 4.0  # A baseline this many sd from the history's is allowed for in alignment.
MISPLACING_GAP = 0.5  # After a silence of this share of the duration, the position is unknown.

# Causes. "Causes" in `benchmarks.detection` and `benchmarks.cases` judge these.

NOTABLE, CLEAR = 4.5, 6.0  # The z at which a chart is worth naming, and is beyond doubt.
ONSET_FACTOR = 2  # A sensor that departs later must be this much clearer to be named as well.
DEPARTURE_SHARE = 0.5  # One stretch is the cause if it holds this share of the misfit.
GROSS_DEPARTURE_Z = 8.0

# Triage.

COINCIDENCE = 0.01  # A gap is taken for a change of time zone if chance is this unlikely.
LONGEST_PAUSE = 90 * 86400.0
ODD_LENGTH_Z = 3.0
SHORT_Z = {"possible": 3.0, "likely": 2.5}  # By how much reason there is to think data were lost.
LEEWAY = 0.15  # Of the duration, in fitting a batch whose start was not seen.
LATE_FIT, LATE_GAIN = 4.0, 0.7
