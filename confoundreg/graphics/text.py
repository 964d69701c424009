"""Names short enough for an axis."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable

from confoundreg.reporting.escaping import visible


def short_labels(names: Iterable[Hashable], among: Iterable[Hashable], width: int) -> list[str]:
    """Cut the middle out of long names, but never so that two of those `among` look alike."""
    texts = [visible(name) for name in names]
    if all(len(text) <= width for text in texts):
        return texts
    groups, half = defaultdict(list), width // 2
    for text in map(visible, among):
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
    uses = Counter(labels.values())
    return [labels[text] if uses[labels[text]] == 1 else text for text in texts]
