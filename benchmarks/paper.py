"""Rerun the paper's experiments, and print them beside its figures as Markdown.

python -m benchmarks.paper --data DIR
"""

import contextlib
import io
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import f1_score

import beam_meb as meb
from beam_meb.cli.main import main as command
from benchmarks import paper_peers, peers, suites
from benchmarks.suites import OUTLIER, Instance

GAMMAS = (0.1, 0.2, 0.3, 0.4, 0.5)
PICTURE = Path("docs/images/paper-2d.png")
Maker = Callable[[Sequence[float]], Iterable[Instance]]

# Inlier F1 in thousandths, from the paper's tables: its own method, ABOD, OCSVM and DRAE.
PUBLISHED = {
    "100 dimensions": "984 965 939 938 898, 907 815 705 586 419, 967 926 880 827 745, 951 889 809 709 572",
    "MNIST, PCA-0.95": "939 881 822 760 633, 898 775 648 500 346, 937 874 804 725 648, 913 822 726 620 531",
    "MNIST, PCA-0.5": "941 891 853 778 658, 895 774 617 470 329, 941 883 817 740 639, 908 818 722 617 501",
    "MNIST, PCA-0.1": "936 880 823 773 651, 892 771 642 496 364, 934 867 798 713 605, 911 816 711 602 488",
    "MNIST, encoded": "932 885 831 770 694, 894 778 637 479 313, 906 807 706 598 496, 933 883 819 737 625",
    "Caltech, raw": "964 948 932 924 906, 945 838 707 499 233, 930 885 839 783 739, 955 937 930 927 912",
    "Caltech, PCA-0.95": "966 950 934 916 899, 944 837 707 497 223, 932 884 837 782 717, 955 918 873 873 869",
    "Caltech, PCA-0.5": "986 984 978 973 958, 942 832 708 489 199, 914 894 869 830 790, 947 924 914 902 887",
    "Caltech, PCA-0.1": "949 923 897 871 844, 941 869 715 525 288, 921 867 827 771 699, 928 878 835 773 692",
}
PUBLISHED_CLASSES = {"synthetic": "986 991 962 984", "Caltech, PCA-0.5": "983 966 959 931"}
BASELINES = {"ABOD": paper_peers.fast_abod, "OCSVM": None, "DRAE": paper_peers.drae}


def four_groups(rows: int, dimensions: int, gamma: float) -> Instance:
    """Standard normal inliers; three Gaussian groups of outliers and a uniform one, as 2 : 3 : 2 : 3.

    The Gaussian groups are like the inliers, and lie 6, 8 and 10 from them: in 100 dimensions, no farther
    than the inliers' own radius of 10. The uniform group overlaps the inliers too.
    """
    rng = suites.generator("four groups", dimensions, gamma)
    sizes = [round(rows * gamma * share) for share in (0.2, 0.3, 0.2, 0.3)]
    directions = np.linalg.qr(rng.normal(size=(dimensions, 2)))[0].T
    pool = [
        rng.normal(distance * np.array([np.cos(angle), np.sin(angle)]) @ directions, 1, (size, dimensions))
        for size, distance, angle in zip(sizes, (6, 8, 10), (0, 2, 4), strict=False)
    ]
    half_width = 2.1 if dimensions > 2 else 10
    pool.append(rng.uniform(-half_width, half_width, (sizes[3], dimensions)))
    inliers = rng.normal(size=(rows - sum(sizes), dimensions))
    return suites.mix("four groups", [inliers], np.concatenate(pool), gamma, {})


def ours(instance: Instance, **settings: Any) -> peers.Result:
    began = time.process_time()
    scores = meb.fit(instance.rows, gamma=instance.gamma, **settings).score(instance.rows)
    return peers.judge(instance, scores, time.process_time() - began)


def baseline(instance: Instance, name: str) -> peers.Result:
    return peers.judge(instance, *peers.peer_scores(name, instance, BASELINES[name]))


def row(label: str, ours: Sequence[Any], published: str | None, last: str = "") -> None:
    theirs = [f" (.{figure})" for figure in published.split()] if published else [""] * len(ours)
    cells = [f"{value:.3f}".removeprefix("0") + figure for value, figure in zip(ours, theirs, strict=True)]
    print(f"| {label} | {' | '.join(cells)} |{last}", flush=True)


def heading(title: str, gammas: Sequence[float], *more: str) -> None:
    columns = ["", *map(str, gammas), *more]
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def one_class(title: str, make: Maker) -> None:
    heading(title, GAMMAS, "Seconds")
    own, *others = PUBLISHED[title].split(",")
    methods: list[tuple[str, Any, Any]] = [
        ("beam-meb", ours, own),
        ('beam-meb, shape="ball"', partial(ours, shape="ball"), None),
    ]
    methods += [
        (name, partial(baseline, name=name), text) for name, text in zip(BASELINES, others, strict=True)
    ]
    for label, method, published in methods:
        means = np.array([np.mean([method(instance) for instance in make([g])], axis=0) for g in GAMMAS])
        row(label, means[:, 0].tolist(), published, f" {means[:, 3].mean():.2f} |")


def in_the_plane() -> None:
    instance = four_groups(10_000, 2, 0.4)
    model = meb.fit(instance.rows, gamma=0.4, shape="ball")
    print(f"### Two dimensions\n\nF1 {ours(instance, shape='ball').f1:.3f} (.944), with a plain ball.")
    figure = Figure(figsize=(5, 5), layout="tight")
    axes = figure.subplots(subplot_kw={"aspect": "equal"})
    colours = np.where(instance.outliers, "#dd6b20", "#2b6cb0")
    axes.scatter(instance.rows[:, 0], instance.rows[:, 1], c=colours, s=2, linewidths=0)
    grid = np.meshgrid(*[np.linspace(-10, 10, 300)] * 2)
    axes.contour(*grid, model.score(np.stack(grid, -1).reshape(-1, 2)).reshape(300, 300), [1], colors="black")
    PICTURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(PICTURE, dpi=80)


def class_f1(instance: Instance) -> float:
    """The mean F1 of the true classes, each matched with the found class that suits it."""
    found = meb.fit(instance.rows, gamma=instance.gamma, classes=3, **instance.settings).classify(
        instance.rows
    )
    table = np.array([[f1_score(instance.classes == a, found == b) for b in range(3)] for a in range(3)])
    return float(table[linear_sum_assignment(-table)].mean())


def several_classes(data: Path) -> None:
    heading("Three classes, shares not given", GAMMAS[:4])
    triples = [suites.CALTECH_CLASSES[start : start + 3] for start in range(5)]
    makers: dict[str, Callable[[float], list[Instance]]] = {
        "synthetic": lambda gamma: [suites.synthetic([3000, 2000, 1000], 100, gamma)],
        "Caltech, PCA-0.5": lambda gamma: [
            suites.caltech_classes(data, names, gamma, 0.5) for names in triples
        ],
    }
    for name, make in makers.items():
        row(
            name,
            [float(np.mean([*map(class_f1, make(gamma))])) for gamma in GAMMAS[:4]],
            PUBLISHED_CLASSES[name],
        )


def through_the_command(instance: Instance) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        pq.write_table(
            pa.table({"truth": instance.classes, "v": list(instance.rows)}), f"{folder}/in.parquet"
        )
        command(
            ["filter", f"--input={folder}/in.parquet", f"--output={folder}/out", f"--gamma={instance.gamma}"]
        )
        kept = pq.read_table(f"{folder}/out/inliers")["truth"].to_numpy()
    return float(2 * (kept != OUTLIER).sum() / (len(kept) + (~instance.outliers).sum()))


def whole_mnist(data: Path) -> None:
    heading("MNIST, PCA-0.5, every image of each digit, through the command", GAMMAS)
    means = [np.mean([*map(through_the_command, suites.mnist(data, 0.5, [g], 70_000))]) for g in GAMMAS]
    row("beam-meb", means, PUBLISHED["MNIST, PCA-0.5"].split(",")[0])


def experiments(data: Path) -> Iterator[tuple[str, Maker]]:
    yield "100 dimensions", lambda gammas: [four_groups(20_000, 100, gamma) for gamma in gammas]
    for energy in (0.95, 0.5, 0.1):
        yield f"MNIST, PCA-{energy}", partial(suites.mnist, data, energy)
    digits = suites.load(data / "mnist.npz")["y"]
    yield "MNIST, encoded", partial(suites.one_digit_each, paper_peers.autoencoder_feature(data), digits)
    for kept in (None, 0.95, 0.5, 0.1):
        yield f"Caltech, PCA-{kept}" if kept else "Caltech, raw", partial(suites.caltech, data, kept)


def main() -> None:
    data = suites.data_directory(__doc__)
    in_the_plane()
    for title, make in experiments(data):
        one_class(title, make)
    whole_mnist(data)
    several_classes(data)


if __name__ == "__main__":
    main()
