"""Names short enough for an axis."""

from collections import defaultdict
from collections.abc import Iterable

from confoundreg.reporting.escaping import visible


def short_labels(names: Iterable[object], width: int = 36) -> list[str]:
    """Cut the middle out of long names, but never so that two of them look alike."""
    texts, half = [visible(name) for name in names], width // 2
    groups = defaultdict(list)
    for text in texts:
        groups[text if len(text) <= width else f"{text[:half]}…{text[1 - half :]}"].append(text)
    labels = {}
    for label, group in groups.items():
        if len(group) == 1:
            labels[group[0]] = label
            continue
        # Names with the same ends show where they start to differ instead.
        differing = (k for k, chars in enumerate(zip(*group, strict=False)) if len(set(chars)) > 1)
        start = max(half, next(differing, 0) - half // 2)
        labels |= {text: f"{text[:half]}…{text[start : start + half]}…" for text in group}
    shown = [labels[text] for text in texts]
    return [
        short if shown.count(short) == 1 else full for short, full in zip(shown, texts, strict=True)
    ]
