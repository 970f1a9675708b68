"""What a user can choose, checked once. The transforms, `fit`, the command and YAML all use this."""

import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, Literal

from beam_meb.errors import InputError, did_you_mean

MAX_CLASSES = 64
MAX_LAYERS = 32  # each is a pass over the data, and adds to the job's graph
MAX_WIDTH = 256
MAX_NODES = 250_000  # in the widest layer of a full search; every row is measured against each
LABELLED_ROWS = 400  # puts a gamma of 0.1 within 0.03, 95 times in 100
MAX_LABELLED_ROWS = 100_000

Classes = int | tuple[float, ...] | Literal["auto"]
FeatureChoice = tuple[str, ...] | Callable[[Any], Any] | None


@dataclass(frozen=True)
class PrunedSearch:
    """The default search: a pruned forest on a sample, then a few narrow layers over all rows.

    Args:
        sample_size: Rows of each group from which gamma, the classes and the shapes are learned.
        layers: Passes over all rows. They choose the centres and set the exact radius.
        width: Candidates in each layer.
    """

    sample_size: int = 8192
    layers: int = 2
    width: int = 8

    def __post_init__(self) -> None:
        _whole(self, "sample_size", 2, 1_000_000)
        _whole(self, "layers", 1, MAX_LAYERS)
        _whole(self, "width", 1, MAX_WIDTH)


@dataclass(frozen=True)
class FullSearch:
    """Algorithm 1 of the paper, with every layer a pass over all rows.

    With probability at least (1 - mu)(1 - gamma) for each tree, the ball's radius is at most
    (1 + epsilon) times the optimum. It leaves out up to (1 + delta) gamma of the rows.

    Args:
        trees: Trees in the forest, grown in the same passes.
        rounds: Times that the forest is grown, each time from the best node so far.
        select: "radius" keeps the guarantee; "variance" is the choice in the paper's experiments.
    """

    epsilon: float = 0.5
    delta: float = 0.5
    mu: float = 0.1
    trees: int = 1
    rounds: int = 1
    select: Literal["radius", "variance"] = "radius"

    def __post_init__(self) -> None:
        for name in ("epsilon", "delta", "mu"):
            _share(self, name, "above 0 and at most 1", lambda value: 1e-6 <= value <= 1)
        _share(self, "mu", "above 0 and below 1", lambda value: value < 1)
        _whole(self, "trees", 1, MAX_NODES)
        _whole(self, "rounds", 1, MAX_LAYERS)
        _one_of(self, "select", "radius", "variance")
        size = math.log10(self.trees) + _log_leaves(self.epsilon, self.delta, self.mu)
        if size > math.log10(MAX_NODES):
            count = f"{self.leaves:,}" if size < 9 else f"{10 ** (size % 1):.1f}e{int(size)}"
            raise InputError(
                f"the full search would have {count} nodes in its last layer, and the limit is "
                f"{MAX_NODES:,}. {self._nearest_that_fits()} fits; or use the pruned search."
            )

    @property
    def height(self) -> int:
        return _height(self.epsilon)

    @property
    def children(self) -> int:
        return _children(self.epsilon, self.delta, self.mu)

    @property
    def leaves(self) -> int:
        return int(self.trees * self.children ** (self.height - 1))

    def _nearest_that_fits(self) -> str:
        grid = [step / 20 for step in range(1, 21)]
        for trees in (self.trees, 1):
            room = math.log10(MAX_NODES / trees)
            fits = [(e, d) for e in grid for d in grid if _log_leaves(e, d, self.mu) <= room]
            if fits:
                epsilon, delta = min(fits, key=lambda fit: math.dist(fit, (self.epsilon, self.delta)))
                return f"epsilon={epsilon:g}, delta={delta:g}, trees={trees}"
        return "epsilon=0.5, delta=0.5, mu=0.1, trees=1"


def _height(epsilon: float) -> int:
    return math.ceil(2 / epsilon) + 1  # Theorem 1


def _children(epsilon: float, delta: float, mu: float) -> int:
    return math.ceil((1 + 1 / delta) * math.log(_height(epsilon) / mu))  # Algorithm 1, step 2(c)


def _log_leaves(epsilon: float, delta: float, mu: float) -> float:
    return (_height(epsilon) - 1) * math.log10(_children(epsilon, delta, mu))


@dataclass(frozen=True)
class Settings:
    """Every choice that shapes a fit; docs/settings.md describes each."""

    features: FeatureChoice = None
    gamma: float | Literal["auto"] = "auto"
    classes: Classes = 1
    group_by: str | None = None
    metric: Literal["euclidean", "cosine"] = "euclidean"
    shape: Literal["auto", "ball"] = "auto"
    scale: bool | None = None
    pca: float | None = None
    search: PrunedSearch | FullSearch = field(default_factory=PrunedSearch)
    seed: int = 0

    @classmethod
    def of(cls, **choices: Any) -> "Settings":
        """Like the constructor, but a mistyped name is an InputError that offers the right one."""
        names = [setting.name for setting in fields(cls)]
        for name in choices.keys() - names:
            raise InputError(f"there is no setting {name!r}.{did_you_mean(name, names)}")
        return cls(**choices)

    @classmethod
    def from_flat(cls, **flat: Any) -> "Settings":
        """From one level of plain values, as flags, YAML and the model file have them. None means unset."""
        choices = {name: value for name, value in flat.items() if value is not None}
        name = choices.pop("search", "pruned")
        if name not in SEARCHES:
            raise InputError(f'search must be "pruned" or "full", not {name!r}.')
        options = {}
        for owner, kind in SEARCHES.items():
            for option in (option.name for option in fields(kind) if option.name in choices):
                if owner != name:
                    raise InputError(f"{option} belongs to the {owner} search, but the search is {name!r}.")
                options[option] = choices.pop(option)
        return cls.of(**choices, search=SEARCHES[name](**options))

    def flat(self) -> dict[str, Any]:
        """The inverse of `from_flat`, but for the features."""
        own = {setting.name: getattr(self, setting.name) for setting in fields(self)}
        del own["features"]
        return {
            **own,
            "search": "full" if isinstance(self.search, FullSearch) else "pruned",
            **asdict(self.search),
        }

    def __post_init__(self) -> None:
        _set(self, "features", feature_choice(self.features))
        if not _is(self.gamma, "auto"):
            _set(self, "gamma", checked_gamma(self.gamma))
        self._check_classes()
        if self.group_by is not None and not (isinstance(self.group_by, str) and self.group_by):
            raise InputError(f"group_by must be a column's name, not {self.group_by!r}.")
        _one_of(self, "metric", "euclidean", "cosine")
        _one_of(self, "shape", "auto", "ball")
        if self.scale not in (None, True, False):
            raise InputError(f"scale must be True or False, not {self.scale!r}.")
        if self.pca is not None:
            _share(self, "pca", "a share of energy above 0 and at most 1", lambda value: 0 < value <= 1)
        _whole(self, "seed", 0, 2**63 - 1)
        self._check_search()

    def _check_classes(self) -> None:
        if _is(self.classes, "auto"):
            return
        if isinstance(self.classes, str) or not isinstance(self.classes, Iterable):
            _whole(self, "classes", 1, MAX_CLASSES, ', a list of shares, or "auto"')
            return
        shares = list(self.classes)
        valid = all(_is_number(share) and share > 0 for share in shares)
        # Shares that a person rounded, such as 0.34, 0.34, 0.33, may pass 1 by a little.
        if not (valid and 1 <= len(shares) <= MAX_CLASSES and sum(shares) <= 1.02):
            raise InputError(
                f"classes must list 1 to {MAX_CLASSES} shares above 0 that add up to at most 1, not {shares}."
            )
        _set(self, "classes", tuple(sorted(map(float, shares), reverse=True)))

    def _check_search(self) -> None:
        for name, kind in SEARCHES.items():
            if _is(self.search, name):
                _set(self, "search", kind())
        if not isinstance(self.search, PrunedSearch | FullSearch):
            raise InputError(f'search must be "pruned" or "full", or their settings, not {self.search!r}.')
        if isinstance(self.search, PrunedSearch):
            return
        if self.classes == "auto":
            raise InputError('the full search makes passes for each class, so give a count, not "auto".')
        if self.gamma != "auto" and (1 + self.search.delta) * self.gamma >= 1:
            raise InputError(
                f"the full search would leave out every row, since (1 + delta) x gamma is "
                f"{(1 + self.search.delta) * self.gamma:g}. Lower delta or gamma."
            )

    def scaling_by_default(self, named_columns: bool) -> "Settings":
        """Settle `scale`, whose default depends on what the features turned out to be."""
        return self if self.scale is not None else replace(self, scale=named_columns)


SEARCHES: dict[str, type[PrunedSearch] | type[FullSearch]] = {"pruned": PrunedSearch, "full": FullSearch}


def feature_choice(features: Any) -> FeatureChoice:
    if features is None or callable(features):
        return features
    names = (
        tuple(features) if isinstance(features, Iterable) and not isinstance(features, str) else (features,)
    )
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"features must be a column's name, several names or a function, not {features!r}.")
    if len(set(names)) < len(names):
        raise InputError(f"features names a column twice: {', '.join(names)}.")
    return names


def checked_gamma(gamma: Any) -> float:
    if not (_is_number(gamma) and 0 <= gamma < 1):
        hint = f" For {gamma:g}%, write {gamma / 100:g}." if _is_number(gamma) and 1 < gamma < 100 else ""
        raise InputError(f"gamma must be a share, at least 0 and below 1, not {gamma!r}.{hint}")
    return float(gamma)


def checked_rows(rows: Any) -> int:
    """The size of a sample that is to be labelled."""
    return _checked_whole("rows", rows, 1, MAX_LABELLED_ROWS)


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _set(frozen: object, name: str, value: Any) -> None:
    object.__setattr__(frozen, name, value)


def _checked_whole(name: str, value: Any, least: int, most: int, others: str = "") -> int:
    if not (_is_number(value) and least <= value <= most and isinstance(value, Integral)):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}{others}, not {value!r}.")
    return int(value)


def _whole(owner: object, name: str, least: int, most: int, others: str = "") -> None:
    _set(owner, name, _checked_whole(name, getattr(owner, name), least, most, others))


def _share(owner: object, name: str, wanted: str, allowed: Callable[[float], bool]) -> None:
    value = getattr(owner, name)
    if not (_is_number(value) and allowed(value)):
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
    _set(owner, name, float(value))


def _one_of(owner: object, name: str, *words: str) -> None:
    value = getattr(owner, name)
    if not any(_is(value, word) for word in words):
        raise InputError(f"{name} must be {' or '.join(map(repr, words))}, not {value!r}.")
