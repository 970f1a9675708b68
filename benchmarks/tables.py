"""Print results as Markdown, ready for the docs."""

from collections.abc import Iterable, Sequence


def share(value: float) -> str:
    """Three decimals without the leading zero, as the paper prints them."""
    return f"{value:.3f}".removeprefix("0")


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Each row is printed as it comes, since some take minutes."""
    print(f"\n{title}\n")
    print("|", " | ".join(map(str, header)), "|")
    print("|" + "---|" * len(header))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
