"""Gamma without labels: the share of the rows beyond the cut, unless those are a part of the data."""

from typing import NamedTuple

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm import notes
from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.clustered import are_small_topics, is_data, is_one_cluster
from beam_meb.algorithm.copies import CountedSample
from beam_meb.algorithm.cut import Cut, Fence, find_cut
from beam_meb.algorithm.gamma import GammaEstimate, wilson_interval
from beam_meb.algorithm.robust.valley import median_and_spread


class AutomaticCut(NamedTuple):
    score: float
    gamma: GammaEstimate
    notes: tuple[str, ...]


def automatic_cut(
    sample: CountedSample,
    scores: Floats,
    ball_weight: float = 0.0,
    doubt: float = 0.0,
    first: Cut | None = None,
    count_given: bool = False,
) -> AutomaticCut:
    """From the scores of a sample's points, in which the small balls have `ball_weight`.

    The share `doubt` of the rows could score quite differently with another sample. `first` is a cut that
    was found class by class. If their count was given, no other cluster is data.
    """
    fence = Fence(sample.is_table, max(c.BALL_SPREAD * ball_weight, c.MIN_SPREAD))
    cut, kept = first or find_cut(scores[sample.is_original], fence), 0.0
    if not (first and count_given):
        cut, kept = _past_the_data(sample, scores, cut, fence)
    if not cut.separated:  # Flagging more rows than a cluster of junk may have takes a valley.
        last = np.quantile(scores, 1 - c.LARGEST_JUNK, weights=sample.weights, method="inverted_cdf")
        cap = float(last) * (1 + 1e-6)
        cut = cut._replace(score=max(cut.score, cap), highest=max(cut.highest, cap))
    value, low, high = (sample.share(scores > score) for score in (cut.score, cut.highest, cut.lowest))
    low, high = max(low - doubt, 0.0), high + doubt
    steady = high - low <= max(np.array(c.STEADY) * (1, value, 1 / sample.rows))

    said = [*notes.of_copies(sample), *[notes.kept_alike(kept, sample.rows)] * bool(kept)]
    if is_one_cluster(sample, scores > cut.score):
        said.append(notes.cluster_flagged(value, sample.rows))
    if value > 1 - c.MAJORITY:
        said.append(notes.most_flagged(value, sample.rows))
    if not steady:
        said.append(notes.close_call(low, high, sample.rows))

    if not sample.is_complete:
        low, high = (wilson_interval(s * len(scores), len(scores))[end] for end, s in enumerate((low, high)))
    # Without a valley, any amount of junk may blend in.
    whole = cut.separated or (not ball_weight and _like_gaussian(scores, sample.points.shape[1]))
    gamma = GammaEstimate(value, low, high if whole else max(high, 0.5), "auto", clear=bool(steady and whole))
    return AutomaticCut(cut.score, gamma.moved_to(value), tuple(said))


def _past_the_data(sample: CountedSample, scores: Floats, cut: Cut, fence: Fence) -> tuple[Cut, float]:
    """Where the rows beyond a cut are data, the search goes on among them. Also returns their share."""
    among, kept = sample.is_original, 0.0
    while True:
        # Once so many rows are data, any more that are alike are too.
        least = 0.0 if kept else c.LARGEST_JUNK
        for beyond in (scores > cut.score, scores > cut.lowest):
            data = is_data(sample, beyond, least) or are_small_topics(sample, beyond, scores)
            if data and not beyond[among].all():
                break
        else:
            return cut, kept
        among, kept = beyond & sample.is_original, kept or sample.share(beyond)
        cut = find_cut(scores[among], fence)


def _like_gaussian(distances: Floats, dimensions: int) -> bool:
    """Distances that vary no more than a Gaussian's, to three standard errors, hide no second kind of row."""
    median, spread = median_and_spread(distances)
    narrow = spread * np.sqrt(2 * dimensions - 4 / 3) <= median * (1 + 3.5 / np.sqrt(len(distances)))
    return bool(narrow and len(distances) > c.MIN_INLIERS)
