"""A lower bound on the optimal radius, which certifies the pruned search.

Split the rows into disjoint teams. The z outliers of the best ball spoil at most z teams, so of the z + 1
teams that are most spread out, one lies wholly inside that ball. No ball holds a team with a radius below
the team's root-mean-square distance from its own mean. So the optimal radius is at least the (z + 1)-th
largest of those spreads. Larger teams spread more, but there must be over z of them.
"""

import numpy as np

from beam_meb.geometry.arrays import Floats
from beam_meb.geometry.ruler import Ruler
from beam_meb.geometry.tally import Tally

LARGEST_TEAM = 32  # its spread is within 2% of the whole class's


def team_sizes(rows: int, outliers: int) -> tuple[int, ...]:
    """Sizes worth trying: those at which a third and two thirds of the teams may be spoilt."""
    most = rows / (outliers + 1)
    sizes = {min(max(round(most * share), 2), LARGEST_TEAM) for share in (1 / 3, 2 / 3)}
    return tuple(sorted(size for size in sizes if size <= most))


def squared_spreads(points: Floats, squared: Floats, size: int, ruler: Ruler) -> Floats:
    """Each team's mean squared distance from its mean, given the points' distances from any one centre."""
    teams, average = len(points) // size, np.full(size, 1 / size)
    means = (average @ points[: teams * size].reshape(size, -1)).reshape(teams, points.shape[1])
    about_centre = average @ squared[: teams * size].reshape(size, teams)
    # Shaved, so that rounding cannot lift the bound above the truth.
    return np.maximum(about_centre * (1 - 1e-9) - ruler.measure(means)[0][0], 0.0) + 0.0


def squared_lower_bound(tallies: tuple[Tally, ...], outliers: int) -> float:
    """The best bound from the tallied spreads of each team size; 0 if there are too few teams."""
    bound = 0.0
    for tally in tallies:
        bins = tally.bins()
        place = np.searchsorted(np.cumsum(bins.counts[::-1]), outliers + 1)
        if place < len(bins.counts):
            bound = max(bound, float(bins.low[::-1][place]))
    return bound
