"""Drawing rows by score for a review, and moving a model's cut to the score that the review chose."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.fitted import Fitted
from beam_meb.algorithm.gamma import Cut, GammaEstimate
from beam_meb.algorithm.group import Distribution, Group
from beam_meb.algorithm.review import Strata
from beam_meb.algorithm.summaries.histogram import Histogram
from beam_meb.algorithm.summaries.sample import Hashes, hash_repeats_apart

EVEN_TOP = 1 / 200  # of the rows, from the highest score: all of these are about as likely to be drawn
CURVE_POINTS = 256
SCORE_BINS = 4096
MAX_STRATA = 200  # more would cost time, and add nothing
TOP_MARGIN = 1 + 1e-6  # so that rounding cannot leave the highest score above a cut that should flag nothing
_DRAW = 2**32 + 2  # independent of all other samples


@dataclass(frozen=True, eq=False)
class ScoreDraw:
    """A row's chance is inversely proportional to its rank among the fitted rows, plus a little.

    So about as many rows come from between the top 1% and 2% as from between 10% and 20%, and a cut
    anywhere is found to the same relative precision.
    """

    scores: Floats  # ascending
    above: Floats  # the share of the fitted rows that score higher

    @classmethod
    def of(cls, distributions: list[Distribution]) -> "ScoreDraw":
        """From all groups' distributions."""
        scores = np.concatenate([each.scores for each in distributions])
        counts = np.concatenate([np.diff(each.ranks, prepend=0) for each in distributions])
        scores, places = np.unique(scores, return_inverse=True)
        above = 1 - np.bincount(places, counts).cumsum() / counts.sum()
        wanted = np.geomspace(EVEN_TOP, 1 + EVEN_TOP, CURVE_POINTS) - EVEN_TOP
        kept = np.unique(np.searchsorted(-above, -wanted).clip(max=len(above) - 1))
        return cls(scores[kept], above[kept])

    def keys(self, scores: Floats, hashes: Hashes) -> Floats:
        """The rows with the smallest keys are the draw: sequential Poisson sampling (Ohlsson, 1998)."""
        return hashes * (np.interp(scores, self.scores, self.above) + EVEN_TOP)


@lru_cache(maxsize=2)
def draw_for(fitted: Fitted) -> ScoreDraw:
    return ScoreDraw.of([group.distribution for group in fitted.groups.values()])


def hash_scores(scores: Floats, seed: int) -> Hashes:
    """The score stands in for the vector, as something to hash that costs next to nothing."""
    return hash_repeats_apart(scores[:, None], seed, _DRAW)


def count_scores(scores: Floats) -> Histogram:
    return Histogram.of(scores[None], SCORE_BINS)


def stratify(drawn: Floats, all_scores: Histogram) -> tuple[Strata, Ints]:
    """Strata of all the rows around the drawn scores, and the stratum of each drawn row.

    A boundary lies half way between two drawn scores, so that it falls in any wide gap between them.
    """
    _, low, high, counts = all_scores.bins()
    own = np.searchsorted(low, drawn, side="right") - 1
    held = np.unique(own)
    lower, upper = held[:-1], held[1:]
    firsts = np.searchsorted(low, _between(high[lower], low[upper]), side="right").clip(lower + 1, upper)
    firsts = np.r_[0, firsts[:: len(firsts) // MAX_STRATA + 1]][::-1]  # each stratum's lowest bin
    cuts = np.r_[_between(high[firsts[:-1] - 1], low[firsts[:-1]]), 0.0]
    strata = Strata(counts[::-1].cumsum()[::-1][firsts], cuts, float(high[-1]) * TOP_MARGIN)
    return strata, np.searchsorted(-firsts, -own)


def _between(low: Floats, high: Floats) -> Floats:
    return np.where(low > 0, np.sqrt(low) * np.sqrt(high), high / 2)


def with_review(fitted: Fitted, estimate: GammaEstimate, by_score: bool = True) -> Fitted:
    """The model with its cut where a review put it: at a score, or else at a share of each group's rows."""
    gamma = estimate.for_fit()
    if estimate.cut and by_score:
        groups = {key: _cut_at(group, estimate.cut.score) for key, group in fitted.groups.items()}
    else:
        groups = {key: group.with_gamma(gamma.value) for key, group in fitted.groups.items()}
    groups = {key: replace(group, gamma=gamma) for key, group in groups.items()}
    return replace(fitted, settings=replace(fitted.settings, gamma=gamma.value), groups=groups)


def scores_alike(fitted: Fitted, cut: Cut) -> bool:
    """Whether the cut's score leaves its share of the fitted rows out, as it did under the reviewed model."""
    fewest = most = 0
    for group in fitted.groups.values():
        scores, ranks = group.distribution.scores, group.distribution.ranks
        place = np.searchsorted(scores, cut.score, side="right")
        before, after = np.r_[0, ranks, ranks[-1]][place : place + 2]
        fewest, most = fewest + group.rows - after, most + group.rows - before
    return bool(0.99 * fewest - 1 <= cut.share * fitted.rows <= 1.01 * most + 1)


def _cut_at(group: Group, score: float) -> Group:
    """Just beyond the score, so that rounding cannot flag a row that has it."""
    return group.with_cut(score * (1 + 1e-9) or 1.0)
