"""The constants of the default method, each with its reason. docs/method.md says how they fit together.

Those that a stored model's scores depend on are in modes/balls.py, and cannot change. A "spread" is a robust
standard deviation of the logarithms of the scores. Distances here are squared.
"""

# What counts as data
LARGEST_JUNK = 0.06  # of the rows. A larger cluster is data, since size is all that tells the two apart.
JUNK_MARGIN = 1.5  # times a given gamma, which then raises LARGEST_JUNK: users round their shares.
MAJORITY = 0.46  # One class holds half of the rows or more, less a margin for sampling.
TABLE_DIMENSIONS = 32  # An array with fewer is taken for columns, and not for an embedding.
COMPARED_ROWS = 1024  # are compared with each other. They include any set with half a percent of the rows.
QUERY_ROWS = 256  # put a median distance within a few percent.

# Copies
NEAR_PAIR = 0.04  # Near copies lie within this share of the median distance between rows,
NEAR_NEIGHBOUR = 0.2  # and this share of that to a nearest neighbour, so that a tight topic is not taken.
CROWDED = 0.2  # A row with this share of all rows near it says nothing of the usual neighbour.
CENTRAL = 0.25  # of the others' distance from their mean. An ordinary row is as far from it as they are.
MIN_COPIES = 8  # Fewer copies of a row may be chance.
BOILERPLATE_SHARES = (0.004, 0.01, 0.04)  # Rarer copies matter little. Over the last two more is at stake,
UNUSUAL = 0.95  # so the quantile beyond which a repeated row is boilerplate rises from this to 1.
RANK_NOISE = 0.03  # One row's rank moves by this with the sample, so nearer that quantile it is a close call.
MAX_BOILERPLATE = 32  # sets, since every row is measured against each.
BOILERPLATE_FACTOR = 9.0  # Three times as far takes a row from that quantile to beyond the cut.
BOILERPLATE_RADIUS = 0.25  # of the usual distance to a small ball, within which a row is one of the copies.

# The cut
FENCE = 3.0  # spreads above the median, at least. At 4, junk among photos of a few classes is missed.
RARITY = 2.2  # The k-th of n rows needs sqrt(2 log(RARITY n / k)) spreads, which spares a normal tail.
TABLE_FENCE = 3.5  # Columns have long tails, in which a lower fence moves with the seed.
QUANTILES = (0.25, 0.75)  # give the spread, so that a few percent of junk do not widen it.
TABLE_QUANTILES = (0.5, 0.9)  # follow a table's tail, which is short in some and very long in others.
FEW_ROWS = 16  # (FEW_ROWS / n)^2 spreads are added, since the spread of a few rows can be small by chance.
MIN_INLIERS = 8  # Fewer rows say nothing of their spread, so none of them is flagged.
MIN_SPREAD = 0.005  # Scores that differ by less differ by rounding.
BALL_SPREAD = (
    0.11  # The same with small balls, since a small topic's rows score up to three times this higher.
)
VALLEY_WIDTHS = (1, 2, 4)  # spreads of the inner rows. Narrower dips are noise.
VALLEY_NOISE = 1.5  # standard errors are taken from a peak's count and added to a valley's.
MIN_LOG_DEPTH = 0.6  # A shallower valley may be chance. A deeper one draws the cut from the fence,
VALLEY_PULL = 2.0  # by the square root of this times its further log depth, in spreads.
GAP_DEPTH = 0.25  # Each spread of empty space adds this to the log depth, which a few outliers cannot show.
VALLEY_RISE = 0.5  # spreads. A valley farther above the fence would let far junk hide nearer junk.
CLEARANCE = 3.0  # spreads past the sample's last inlier at most, which leaves room for the unsampled ones.
RESAMPLES = 17  # of the scores. Each gives a cut, and all but two at each end give the range.
FENCE_JITTER = 0.3  # spreads. The resamples' fences vary by this, as another seed's fit would move them.
CAUTION = 0.7  # The quantile of those cuts that is taken, so that a close call keeps rows.
STEADY = (0.005, 0.25, 3)  # A clear count varies by at most this share of all, of itself, or so many rows.

# Whether the rows beyond a cut are data
CLUSTER_NEIGHBOUR = 3  # The neighbour that shows a cluster, and not just a near duplicate.
OWN_CLUSTER = 0.4  # A row is in one if that neighbour is within this share of its distance to the kept rows,
CLUSTER_DENSITIES = (
    1.4,
    16.0,
)  # clipped to these multiples of theirs. Junk is sparser, at times far sparser.
SMALL_TOPIC_SCORE = 1.6  # times the median: the most that a ball's low weight makes of a good row's score.
OWN_TOPIC = 0.6  # Its neighbour is then within this share of its distance to the rows that score low.
ONE_CLUSTER = 0.45  # Rows are one cluster within this share of their distance to the others' middle.
MIN_CLUSTER_ROWS = 12  # Fewer rows can lie together by chance.
APART_SHARES = (0.06, 0.35)  # A kept cluster of such a share is named. A larger one is plainly data.
CLASS_SPANS = (0.8, 0.92)  # Kept rows this far apart, against their distance to the rest, are several topics.

# The ellipsoid
SEARCH_ROWS = 1536  # take part in the repeated steps, whose cost grows with the square.
FOREST_ROWS = 512  # suffice for the forest, which only has to land in the right class,
FOREST_WIDTH = 4  # as do so many nodes.
DENSITY_NEIGHBOURS = 20  # A handful of like outliers must not count as a dense place.
VOTING_NEIGHBOURS = 10  # stand or fall with a row, which keeps whole modes in the support.
FIRST_SUPPORT = 0.7  # of the rows at most, while gamma is unknown.
DENSE_SPREADS = 3.0  # Dense rows farther from the centre are a cluster of outliers.
SUPPORT_SHARE = 0.92  # of the inliers, since the outermost are the likeliest to be outliers.
LAST_SUPPORT_SHARE = 0.99  # The margin is for a sample that holds more than its share of outliers.
CONCENTRATION_STEPS = 3  # as in FastMCD, where a few steps tell a good start from a bad one.
START_RANK = 4  # directions in those steps. With more, a cluster of junk earns one and masks itself.
CONTRAST_STEPS = 6  # at most. They stop once
CONVERGED = 0.997  # this share of the support stays,
CONTRAST_VALUES = 1 << 21  # and use so many rows x dimensions, which bounds their cost.
MIN_OUTLIERS = 8  # Fewer say too little of where outliers lie.
FEW_DIRECTIONS = 1 / 16  # of the dimensions. So few long directions may come from groups of outliers,
ROUND_VARIANCE = 2.0  # if the innermost rows vary along them by less than this times their mean variance.
SHAPE_ROWS = 4096  # suffice to estimate a variance for such checks.
ROWS_PER_DIRECTION = 30  # With fewer, a direction mostly describes the rows that it was learned from.
ROWS_PER_DIMENSION = 5  # From here on the whole covariance is worth having, thin directions and all.
RIDGE = 0.02  # of the median variance is added to all, since the least are underestimated most.
MIN_VARIANCE = 1.2e-5  # of the largest, which keeps spreads within the 300 to 1 that a Shape allows.
TIED_SHARE = 0.1  # A feature with this share of its values at the origin is taken to be discrete.

# The small balls
MIN_BALLS = 8  # Where the model's size allows fewer, they cannot cover the modes.
BALL_ROWS = (100, 200)  # Their weight grows from nothing over these sample sizes: fewer rows are overfitted.
GAINS = (0.12, 0.35, 0.8)  # At these gains of neighbours over a Gaussian, of which noise gives the first,
BALL_WEIGHTS = (0.0, 0.85, 0.92)  # they have these parts. The ellipsoid's rest finds rows of odd length.
CROWDING = 1200.0  # times gamma^2 over the effective dimensions: many outliers are each other's neighbours.
ELLIPSOID_REACH = 3.0  # The ellipsoid's unit is at least a held-out mode's distance over this.
ROWS_PER_SEED = 12  # About as many balls as ten neighbours would resolve.
MIN_BALL_ROWS = 3  # Two like rows are too often two outliers.
KMEANS_STEPS = 4  # after each seeding. With fewer, the count of flagged rows moves more with the seed.
TRIM_RATIO = 2.5  # A row beyond this times its cluster's median distance is left out of the mean.
RESEEDED = (0.2, 4)  # Later seeds go to this share of worst-served rows, one for every so many,
MAX_ROUNDS = 12  # for so many rounds at most,
MIN_GAIN = 0.015  # while each lowers the mean log distance by this much.
FULL_ROWS = 16  # give a ball its full weight, so that a few like outliers cannot mask each other.
FULL_SHARE = 1e-4  # In a large input it also needs this share of the rows.
OFFSET = 0.6  # of a ball's spread: between the distance to its centre and that to its rows.
MAX_REACH = 5.0  # times a ball's spread, for the term that makes a table's sparse regions score higher.
REGIONS = 32  # Half of so many regions are held out, to see how far another mode lies from an ellipsoid.
MIN_STEP = 0.25  # of a distance. In many dimensions all modes are equally far, and the step would vanish.
UNUSUAL_STEPS = (1.0, 2.0)  # Over these steps beyond the median, a ball gains the usual distance, which ranks
REMOTE_STEPS = (2.0, 3.5)  # its rows high; and over these its reach, which flags them. A topic can be at 2.
UNSERVED = 0.07  # of the rows are sampled again in a pass, to find the modes that the sample missed,
SERVED = 2.0  # and all that are beyond this times the usual distance.
ROWS_PER_BALL = 128  # A mean of more rows gains nothing, so a larger input lends a seeded share.

# Several classes
PEELED_AT_LEAST = 0.6  # of the rows that peeling gave a class, its cut leaves it this share or more.
SURE_SHARE = 0.9  # of a class's expected rows, since the error of a count in a sample is less than the rest.
NEAR_OUTLIERS = 0.25  # The quantile of the outliers' distances that stands for those near a ball.
MIN_MARGIN = 0.05  # of a class's radius, for where the outliers are no farther than that.
MARGIN_RATIO = 3.0  # Outliers that all lie by one class must not blow up the others' balls.
APART = 2.0  # The separation at which two balls of equal radius no longer touch.
CLASS_STEPS = 12  # of k-means, or of the power method that finds where to halve a class.
CLASS_VALLEY_DEPTH = 0.6  # A valley between classes has at most this share of the lower peak's count,
CLASS_VALLEY_SIGNIFICANCE = 3.0  # by so many standard deviations,
CLASS_VALLEY_DISTANCE = 2.0  # and lies so many spreads beyond the median. A nearer dip is inside the class.
