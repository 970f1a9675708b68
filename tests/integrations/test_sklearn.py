import numpy as np
import pandas as pd
from sklearn.utils.estimator_checks import parametrize_with_checks

import beam_meb as meb
from beam_meb.integrations.sklearn import MEBDetector
from tests.planted import ids, planted, run


@parametrize_with_checks([MEBDetector(), MEBDetector(0.2, classes=3, pca=0.9)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_notebooks_model_is_the_one_deployed():
    X, truth = planted(dimensions=3)
    frame = pd.DataFrame(X * [1, 1e4, 1e-4], columns=["a", "b", "c"])
    detector = MEBDetector(gamma=0.1)
    np.testing.assert_array_equal(detector.fit_predict(frame) == -1, truth)
    np.testing.assert_array_equal(-detector.score_samples(frame), meb.fit(frame, gamma=0.1).score(frame))
    rows = frame.assign(id=range(len(X))).to_dict("records")
    found = run(rows, lambda rows: rows | meb.TagOutliers(detector.model_))
    assert ids(found["outliers"]) == np.flatnonzero(truth).tolist()
