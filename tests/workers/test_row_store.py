import numpy as np
import pytest

from beam_meb.errors import ReadError
from beam_meb.workers import row_store


def test_rows_of_two_bundles_and_two_widths_come_back_in_any_order(tmp_path):
    rng, stores = np.random.default_rng(0), [row_store.RowStore(str(tmp_path)) for _ in range(2)]
    parts = [rng.normal(size=(5, 20)).astype(kind) for kind in "ffddfd"]
    stores[0].keep(np.ones((3, 17), np.float32))  # a stray length, after which rows are no longer aligned
    places = np.concatenate([stores[number % 2].keep(part) for number, part in enumerate(parts)])
    assert len(stores[0].keep(parts[0][:0])) == 0
    for store in stores:
        store.close()
    order = rng.permutation(30)[:20]
    np.testing.assert_array_equal(
        row_store.load(str(tmp_path), places[order], 20), np.concatenate(parts)[order]
    )
    assert row_store.load(str(tmp_path), places[:10], 20).dtype == np.float32
    with pytest.raises(ReadError, match="is gone"):
        row_store.load(str(tmp_path / "elsewhere"), places, 20)
