import io
import json
import re
from pathlib import Path

import fastavro
import numpy as np
import pyarrow.parquet as pq
import pytest

import beam_meb as meb
from beam_meb.io import storage
from beam_meb.model import model_file
from tests import models
from tests.planted import planted, topics

STORED = Path(__file__).parent / "stored"


def saved(tmp_path, **settings):
    X, _ = planted()
    X = X * np.geomspace(1, 20, 8)
    model = meb.fit(X, gamma=0.1, **settings)
    model.save(tmp_path / "model.avro")
    return X, model, tmp_path / "model.avro"


@pytest.mark.parametrize("settings", [{}, {"classes": 2, "metric": "cosine", "pca": 0.9, "scale": True}])
def test_a_loaded_model_scores_as_the_saved_one(tmp_path, settings):
    X, model, path = saved(tmp_path, **settings)
    loaded = meb.Model.load(path)
    assert loaded.score(X).tolist() == model.score(X).tolist()
    assert model_file.encode(loaded.fitted, loaded.features) == path.read_bytes()


@pytest.mark.parametrize("version", range(1, model_file.VERSION + 1))
def test_a_stored_model_of_each_version_opens_whole(version):
    """Never regenerate these files: they stand for models that users hold."""
    model = meb.Model.load(STORED / f"model-{version}.avro")
    expected = json.loads((STORED / f"model-{version}.json").read_text())
    rows, groups = expected["rows"], expected["groups"]
    np.testing.assert_allclose(model.score(rows, groups), expected["scores"], rtol=1e-7)
    np.testing.assert_allclose(
        model.with_gamma(0.3).score(rows, groups), expected["scores_at_0.3"], rtol=1e-7
    )
    assert model.classify(rows, groups).tolist() == expected["classes"]
    assert (model.gamma, list(model.features.columns)) == (expected["gamma"], expected["features"])


def test_any_avro_reader_can_score_by_the_documented_formula(tmp_path):
    X, model, path = saved(tmp_path, scale=True, shape="ellipsoid")
    with path.open("rb") as stream:
        (group,) = next(fastavro.reader(stream))["groups"]
    (ball,) = group["balls"]
    z = (X - np.frombuffer(group["scaling"]["origin"])) / np.frombuffer(group["scaling"]["unit"])
    z -= np.frombuffer(ball["centre"])
    spreads = np.frombuffer(ball["spreads"])
    along = z @ np.frombuffer(ball["directions"], "<f4").reshape(8, len(spreads))
    rest = ((z**2).sum(axis=1) - (along**2).sum(axis=1)) / ball["rest"] ** 2 if len(spreads) < 8 else 0
    scores = np.sqrt(((along / spreads) ** 2).sum(axis=1) + rest) / ball["radius"]
    np.testing.assert_allclose(scores, model.score(X), rtol=1e-6)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[: len(content) // 2], "damaged"),
        (lambda content: content[:100], "damaged"),
        (lambda content: content[:-200] + bytes([content[-200] ^ 1]) + content[-199:], "damaged"),
        (lambda content: b"", "not a beam-meb model"),
        (lambda content: b"PAR1" + content, "not a beam-meb model"),
        (lambda content: content.replace(b"beam_meb.version", b"someone_.version"), "not a beam-meb model"),
        (lambda content: content.replace(b"beam_meb.version\x023", b"beam_meb.version\x029"), "Upgrade"),
    ],
)
def test_a_bad_file_is_named(tmp_path, damage, message):
    _, _, path = saved(tmp_path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(meb.InputError, match=message) as refusal:
        meb.Model.load(path)
    assert str(path) in str(refusal.value)


def test_a_missing_or_oversized_file_is_named(tmp_path, monkeypatch):
    with pytest.raises(meb.InputError, match=r"cannot read the model .*absent\.avro") as refusal:
        meb.Model.load(tmp_path / "absent.avro")
    assert isinstance(refusal.value.__cause__, FileNotFoundError)
    monkeypatch.setattr(model_file, "MAX_BYTES", 100)
    with pytest.raises(meb.InputError, match="limit"):
        meb.Model.load(saved(tmp_path)[2])


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_leaves_the_old_model(tmp_path, monkeypatch):
    _, model, path = saved(tmp_path)
    before = path.read_bytes()
    monkeypatch.setattr(storage, "create", lambda _: Path("/dev/full").open("wb"))  # noqa: SIM115
    with pytest.raises(OSError, match=r"model\.avro: No space left"):
        model.with_gamma(0.2).save(path)
    assert path.read_bytes() == before


def test_a_glob_is_refused_with_what_takes_one(tmp_path):
    with pytest.raises(meb.InputError, match="only `ingest` and TagOutliers take a glob"):
        meb.Model.load(tmp_path / "*.avro")


@pytest.mark.parametrize("good_bytes", [0, 10, 1000, -1])
def test_a_failed_read_is_not_taken_for_a_bad_model(tmp_path, monkeypatch, good_bytes):
    path = saved(tmp_path)[2]
    content, failure = path.read_bytes(), storage.ReadError("the connection was reset")

    class Failing(io.BytesIO):
        def read(self, size=-1):
            part = super().read(size)
            if self.tell() > good_bytes % len(content):
                raise failure
            return part

    monkeypatch.setattr(storage, "open_file", lambda _: Failing(content))
    with pytest.raises(storage.ReadError) as raised:
        meb.Model.load(path)
    assert raised.value is failure


def test_a_download_that_ends_early_is_a_failed_read(tmp_path, monkeypatch):
    class Short(io.BytesIO):
        def read(self, size=-1):
            return super().read(size)[:1000]

    path = saved(tmp_path)[2]
    monkeypatch.setattr(storage, "open_file", lambda _: Short(path.read_bytes()))
    with pytest.raises(storage.ReadError, match="only 1,000 of"):
        meb.Model.load(path)


@pytest.mark.parametrize("kind", models.KINDS)
def test_each_kind_of_model_loads_from_another_writers_file(tmp_path, kind):
    content = models.fitted(kind).encoded
    (path := tmp_path / "model.avro").write_bytes(models.with_record(content, models.record_of(content)))
    models.use(loaded := meb.Model.load(path))
    assert model_file.encode(loaded.fitted, loaded.features) == content


@pytest.mark.parametrize(
    "scales", [1e300, 1e-310, [1e-200, 1, 1e200], np.repeat([[1e-140], [1]], [16, 24], axis=0)]
)
@pytest.mark.parametrize("gamma", [0, 0.7])
def test_a_model_of_extreme_values_loads(tmp_path, scales, gamma):
    X = np.random.default_rng(0).normal(size=(40, 3)) * scales
    (model := meb.fit(X, gamma=gamma)).save(tmp_path / "model.avro")
    assert meb.Model.load(tmp_path / "model.avro").score(X).tolist() == model.score(X).tolist()


@pytest.mark.parametrize("pca", [None, 0.99])
def test_float32_rows_score_as_float64_ones_do_when_the_origin_is_beyond_float32(pca):
    X = np.random.default_rng(0).normal(size=(40, 4)) * [1, 30, 1, 1]
    model = meb.fit(X + np.array([0, 0, 1.7e308, 1.7e308]), gamma=0.1, scale=False, pca=pca)
    rows = X.astype(np.float32)
    assert model.score(rows).tolist() == model.score(rows.astype(np.float64)).tolist()
    assert pca or (model.score(rows) > 1).all()  # PCA drops the constant features


def doubles(*values):
    return np.array(values, "<f8").tobytes()


GROUP, BALL = "groups.0.", "groups.0.balls.0."


@pytest.mark.parametrize(
    ("kind", "field", "change", "fault"),
    [
        ("one ball", "dimensions", lambda _: 2**31 - 1, "features do not match"),
        ("one ball", "dimensions", lambda _: -1, "no dimensions"),
        ("one ball", "features", lambda names: [names[0]] * 3, "features do not match"),
        ("one ball", "vector", lambda _: True, "features do not match"),
        ("cosine", "cosine", lambda _: False, "two metrics"),
        ("one ball", "settings", lambda _: "[" * 100_000, "recursion"),
        ("one ball", "settings", lambda _: '{"gamma": 2}', "gamma must be a share"),
        ("one ball", "groups", lambda _: [], "no groups"),
        ("groups", "groups", lambda groups: groups * 2, "a group twice"),
        ("one ball", GROUP + "key", lambda _: "a", "no group_by"),
        ("pca", "projection.basis", lambda basis: b"\xff" * len(basis), "basis"),
        ("pca", "projection.basis", lambda _: b"", "basis"),
        ("one ball", GROUP + "scaling.origin", lambda _: doubles(0), "wrong length"),
        ("one ball", GROUP + "scaling.origin", lambda _: doubles(0, np.nan, 0), "scaling"),
        ("one ball", GROUP + "scaling.unit", lambda _: doubles(0), "scaling"),
        ("one ball", GROUP + "balls", lambda _: [], "0 balls"),
        ("classes", GROUP + "balls", lambda balls: balls * 100, "200 balls"),
        ("one ball", GROUP + "gamma.value", lambda _: np.inf, "share"),
        ("one ball", GROUP + "certificate", lambda _: np.inf, "certificate"),
        ("one ball", GROUP + "ranks", lambda _: b"", "distribution"),
        ("one ball", GROUP + "ranks", lambda ranks: bytes(len(ranks)), "distribution"),
        ("full search", GROUP + "scores", lambda scores: scores[:8], "distribution"),
        ("one ball", GROUP + "scores", lambda scores: scores[:-8] + doubles(1e300), "radius"),
        ("one ball", BALL + "radius", lambda _: 0.0, "radius"),
        ("one ball", BALL + "radius", lambda _: np.nan, "radius"),
        ("one ball", BALL + "radius", lambda _: 1e200, "radius"),
        ("one ball", BALL + "rest", lambda _: 5e-324, "spread"),
        ("one ball", BALL + "centre", lambda _: doubles(0, 1e300, 0), "centre"),
        ("one ball", BALL + "share", lambda _: np.nan, "share"),
    ],
)
def test_an_unusable_record_is_refused_though_its_checksum_matches(tmp_path, kind, field, change, fault):
    content = models.fitted(kind).encoded
    holder = record = models.record_of(content)
    *outer, name = (int(step) if step.isdigit() else step for step in field.split("."))
    for step in outer:
        holder = holder[step]
    holder[name] = change(holder[name])
    (path := tmp_path / "model.avro").write_bytes(models.with_record(content, record))
    with pytest.raises(meb.InputError, match=f"model.avro cannot be used: .*{fault}"):
        meb.Model.load(path)


def test_a_header_cannot_make_a_few_bytes_stand_for_many(tmp_path):
    content, path = models.fitted("one ball").encoded, tmp_path / "model.avro"
    fastavro.schemaless_writer(count := io.BytesIO(), "long", 2**60)
    nulls = models.with_record(content, [None] * 2**13, {"type": "array", "items": "null"})
    endless = nulls[: -16 - 5] + b"\x14" + count.getvalue() + b"\0" + nulls[-16:]
    for bomb in (endless, models.with_record(content, models.record_of(content), codec="bzip2")):
        path.write_bytes(bomb)
        with pytest.raises(meb.InputError, match="damaged"):
            meb.Model.load(path)


@pytest.mark.parametrize("kind", ["tails", "boilerplate"])
def test_any_avro_reader_can_score_with_tails_and_modes_by_the_documented_formula(kind):
    if kind == "tails":  # which only a model of format 2 has
        folder = STORED.parents[1] / "released/stored/format-2"
        model = meb.Model.load(folder / "tails.avro")
        X = np.column_stack(pq.read_table(folder / "rows.parquet", columns=[*model.features.columns]).columns)
    else:
        X, junk = topics(600, 32, 8, 0.02, spread=0.1)
        X = np.abs(X) * np.linspace(1, 3, 600)[:, None]
        X[junk] = X[junk][0]
        model = meb.fit(X)
    (group,) = models.record_of(model.encoded)["groups"]
    (ball,), modes, width = group["balls"], group["modes"], X.shape[1]
    assert group["tails"] if kind == "tails" else modes["boilerplate"]
    row = (X - np.frombuffer(group["scaling"]["origin"])) / np.frombuffer(group["scaling"]["unit"])
    if group["tails"]:
        rate = np.maximum(np.where(row < 0, *np.frombuffer(group["tails"]).reshape(2, width)), 1e-100)
        row = np.sign(row) * np.log1p(rate * np.abs(row)) / rate
    z, spreads = row - np.frombuffer(ball["centre"]), np.frombuffer(ball["spreads"])
    along = z @ np.frombuffer(ball["directions"], "<f4").reshape(width, len(spreads))
    rest = ((z**2).sum(axis=1) - (along**2).sum(axis=1)) / ball["rest"] ** 2 if len(spreads) < width else 0
    outer = (((along / spreads) ** 2).sum(axis=1) + rest) / ball["radius"] ** 2
    inner = _modes_term(row, modes) if modes else 0
    np.testing.assert_allclose(np.sqrt(outer + inner), model.score(X), rtol=1e-6)


def _modes_term(row, modes):
    row = row - np.frombuffer(modes["pole"])
    row /= np.linalg.norm(row, axis=1, keepdims=True)
    centres = np.frombuffer(modes["centres"], "<f4").reshape(-1, row.shape[1])
    squared = ((row[:, None] - centres) ** 2).sum(axis=2) + np.frombuffer(modes["offsets"])
    nearest = np.argsort(squared, axis=1)[:, :3]
    squared = np.minimum(np.take_along_axis(squared, nearest, 1), 2.5 * squared.min(axis=1, keepdims=True))
    taken = np.minimum(np.frombuffer(modes["weights"])[nearest[:, :2]].cumsum(axis=1), 1)
    m = (np.diff(taken, prepend=0, append=1) * squared).sum(axis=1)
    boilerplate = np.frombuffer(modes["boilerplate"]).reshape(-1, row.shape[1])
    copies = ((row[:, None] - boilerplate) ** 2).sum(axis=2).min(axis=1) <= modes["copy_distance"]
    return np.where(copies, modes["boilerplate_factor"], 1) * m / modes["radius"] ** 2


def test_a_stored_model_of_labelled_data_opens_whole():
    model = meb.Model.load(STORED / "model-2-labels.avro")
    expected = json.loads((STORED / "model-2-labels.json").read_text())
    np.testing.assert_allclose(
        model.score(expected["rows"], labels=expected["labels"]), expected["scores"], rtol=1e-7
    )
    assert models.record_of(model_file.encode(model.fitted, model.features)) == models.record_of(
        model.encoded
    )


def test_a_field_has_one_optional_key_at_most():
    """fastavro writes several in the order of a set, so a model's bytes would vary between processes."""
    schema = (Path(model_file.__file__).parent / "model.avsc").read_text()
    assert not re.search('"(default|aliases|order)"', schema)


def test_any_avro_reader_can_score_labels_by_the_documented_formula():
    content = (STORED / "model-2-labels.avro").read_bytes()
    expected = json.loads((STORED / "model-2-labels.json").read_text())
    (group,) = models.record_of(content)["groups"]
    (ball,), found, y = group["balls"], group["labels"], np.array(expected["labels"])
    row = (expected["rows"] - np.frombuffer(group["scaling"]["origin"])) / np.frombuffer(
        group["scaling"]["unit"]
    )
    spreads = np.frombuffer(ball["spreads"])
    directions = np.frombuffer(ball["directions"], "<f4").reshape(6, len(spreads))
    row = row / ball["rest"] + (row @ directions * (1 / spreads - 1 / ball["rest"])) @ directions.T
    centres, owners = (
        np.frombuffer(found["centres"], "<f4").reshape(-1, 6),
        np.frombuffer(found["owners"], "<i8"),
    )
    squared, own = ((row[:, None] - centres) ** 2).sum(axis=2) + found["floor"], owners == y[:, None]
    a, others = np.where(own, squared, np.inf).min(axis=1), np.where(own, np.inf, squared)
    b, j, priors = others.min(axis=1), owners[others.argmin(axis=1)], np.frombuffer(found["priors"])
    lifts = dict(
        zip(np.frombuffer(found["pairs"], "<i8").tolist(), np.frombuffer(found["lifts"]), strict=True)
    )
    lift, ratio = [lifts.get(pair, 1) for pair in j * len(priors) + y], (a / b) ** (1 / found["temperature"])
    changed = ratio * found["rate"] * np.minimum(priors[y] / (1 - priors[j]), 1) * lift
    stray = (
        np.exp(found["stray_slope"] * (np.log(np.minimum(a, b)) - found["stray_at"]))
        * (1 + ratio)
        * priors[y]
    )
    odds, far = ((changed + stray) / (1 - found["rate"])) ** found["temperature"], np.minimum(a, b)
    far /= found["stray_radius"] ** 2
    scores = np.sqrt(np.where(far > np.maximum(odds, 1), far, odds)) / found["radius"]
    np.testing.assert_allclose(scores, expected["scores"], rtol=1e-5)


def test_a_labelled_model_whose_shape_would_overflow_is_refused():
    content = (STORED / "model-2-labels.avro").read_bytes()
    record = models.record_of(content)
    record["groups"][0]["balls"][0]["rest"] = 1e-150
    with pytest.raises(meb.InputError, match="a label's ball or its noise is out of range"):
        model_file.decode(models.with_record(content, record), "crafted")


def test_a_row_whose_distance_overflows_is_an_outlier():
    content = models.fitted("one ball").encoded
    record = models.record_of(content)
    ball = record["groups"][0]["balls"][0]
    ball |= {"centre": np.full(3, 1e-3).tobytes(), "radius": 1e-150}
    model = meb.Model(*model_file.decode(models.with_record(content, record), "crafted"))
    with np.errstate(all="ignore"):
        assert (model.score(np.array([[1e30, 1e30, 1e30], [1e30, -1e30, 1e30]])) > 1).all()
