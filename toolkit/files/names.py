"""What subjects and conditions are called in file names, columns and figures."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from urllib.parse import quote

_LONGEST = 200
"""File systems allow 255 bytes, and the kind of file has to follow."""


def subject_stems(subjects: Sequence[str]) -> dict[str, str]:
    """How each subject's file names begin. They differ even where the file system ignores case.

    Whatever could leave the folder is percent-encoded. A stem that is too long, or that an earlier subject
    has, ends in `+` and a digest of the label.
    """
    stems, taken = {}, set()
    for subject in subjects:
        stem = f"sub-{quote(subject.removeprefix('sub-'), safe='+', errors='backslashreplace')}"
        while len(stem) > _LONGEST or stem.lower() in taken:
            stem = f"{stem[:100]}+{hashlib.sha256(ascii([subject, stem]).encode()).hexdigest()[:8]}"
        taken.add(stem.lower())
        stems[subject] = stem
    return stems


def subject_titles(subjects: Sequence[str]) -> dict[str, str]:
    """What each subject is called in a figure."""
    short = {subject: f"sub-{subject.removeprefix('sub-')}" for subject in subjects}
    counts = Counter(short.values())
    return {subject: title if counts[title] == 1 else subject for subject, title in short.items()}


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with a number after each that repeats an earlier one, as in "index (2)"."""
    given, found = set(names), dict[str, None]()
    for name in names:
        own, number = name, 1
        while own in found or (number > 1 and own in given):
            own = f"{name} ({(number := number + 1)})"
        found[own] = None
    return list(found)


def number_of(count: float, noun: str) -> str:
    """Such as "1 subject" or "1,200 volumes"."""
    return f"{count:,g} {noun}{'s' * (count != 1)}"
