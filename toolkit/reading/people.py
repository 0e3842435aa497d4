"""Whose each file is. Names decide where they can, and position only where they say nothing."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from voxelzoo.files.tables import listed
from voxelzoo.reading.inventory import REMEDY, Entry, Inventory, grouped
from voxelzoo.reading.names import (
    Label,
    folder_label,
    numbering,
    parts_of,
    shared_depth,
    sub_label,
    unpadded,
    varying,
    without_repeats,
    words,
)

_PERSON = "subject|subj|sbj|sub|participant"
_CLEAR = re.compile(rf"(?<![A-Za-z])({_PERSON})[-_ ]?(\d+[a-z]?)(?![^\W_])", re.IGNORECASE)
_LIKELY = re.compile(
    r"(?<![A-Za-z0-9])(s|p|pp|vp|id|patient|pat|control|ctl|ctrl|hc)[-_]?(\d+)(?![^\W_])", re.IGNORECASE
)
_NUMBER = re.compile(r"^()(\d+$|\d{3,}(?=[-_.]))")
_CODE = re.compile(r"^([A-Z]{1,4})(\d{2,})(?=[-_.])")
_NEUTRAL = {*_PERSON.split("|"), "s", "p", "pp", "vp", "id", ""}
_REPEAT = re.compile(
    r"(task|exp|part|split|block|time|wave|scan|cond|contrast)\w*|pre|post|odd|even|train|test"
)
_NUMBERED_MAP = re.compile(r"(.*?)[_.-]*(?<![A-Za-z])(beta|con|spmT|cope|pe|[tz]stat)_?\d+(\D.*|)")


def named_subjects(names: Sequence[str]) -> list[Label | None]:
    """The label that each path gives: after `sub-`, or else as in subj03, S03 or the HCP's folders."""
    paths = list(map(parts_of, names))
    stated = list(map(sub_label, paths))
    texts = {label and label.text for label in stated}
    only = stated[0] if len(texts) == 1 else None
    # A folder such as sub-study may hold everyone.
    vague = only and only.text.isalpha() and not any("sub-" in parts[-1] for parts in paths)
    if any(stated) and not vague:
        return stated
    if all("MNINonLinear" in parts[1:] for parts in paths):
        return [Label(parts[at := parts.index("MNINonLinear") - 1], at) for parts in paths]
    forms = (_by_form(paths, form, nth) for form in (_CLEAR, _LIKELY, _NUMBER, _CODE) for nth in (0, 1))
    return next(filter(None, forms), stated)


def without_subject(text: str, subject: str | None = None) -> str:
    """A part of a path without the label of its subject. If that is not given, any likely label goes."""
    if label := sub_label([text]):
        own = subject if subject and f"sub-{subject}" in text else label.text
        return text.replace(f"sub-{own}", "", 1)

    def removed(match: re.Match) -> str:
        return "" if subject is None or unpadded(match[2]) == unpadded(subject) else match[0]

    text = _LIKELY.sub(removed, _CLEAR.sub(removed, text))
    return (
        re.sub(rf"(?<![^\W_]){re.escape(subject)}(?![^\W_])", "", text, count=1)
        if subject and subject[2:]
        else text
    )


def assign_subjects(inventory: Inventory, labels_apart: bool, counted: bool) -> None:
    """Give each entry its subject, and say which single volumes form a series.

    With `labels_apart`, an image of labels that nothing else is known of is a subject of its own. If a
    design has `counted` each subject's maps, people who were merged would show there.
    """
    entries = inventory.entries
    labels = named_subjects([entry.name for entry in entries])
    if _are_numbered_volumes(entries, labels, labels_apart):
        labels = [None] * len(entries)
    owners = _owners(entries)
    for entry, label in zip(entries, labels, strict=True):
        if (
            entry.series is None
            and entry.n_volumes == 1
            and not (labels_apart and entry.files[0].header.labels)
        ):
            marks = (entry.labels.get(key) for key in ("ses", "task", "run"))
            entry.series = (
                Path(entry.name).parent,
                label and label.text,
                "" if label else owners.get(entry, ""),
                *marks,
            )
        entry.series = id(entry) if entry.series is None else entry.series
    stacks = grouped(zip(entries, labels, strict=True), lambda pair: pair[0].series).values()
    known = {entry: label for own in stacks if (label := own[0][1]) for entry, _ in own}
    for entry, label in known.items():
        entry.subject = label.text
    _check_labels(inventory, known)
    _check_sites(inventory, known, counted)
    if unknown := [[entry for entry, _ in own] for own in stacks if not own[0][1]]:
        _by_likeness(inventory, unknown, owners, {label.text for label in known.values()})


def _by_form(paths: list[list[str]], form: re.Pattern, nth: int) -> list[Label | None] | None:
    """Labels from the `nth` match in what differs among the paths, if they tell people apart."""
    depth = shared_depth(paths)
    found = [
        [(at, m) for at in range(depth, len(own)) for m in form.finditer(own[at])][nth:] for own in paths
    ]
    if not all(found):
        return None
    matches = [own[0] for own in found]
    prefixes = {match[1].lower() for _, match in matches}
    neutral = len(prefixes) == 1 and prefixes <= _NEUTRAL
    texts = [match[2].zfill(2) if neutral else match[0] for _, match in matches]
    labels: list[Label | None] = [Label(text, at) for text, (at, _) in zip(texts, matches, strict=True)]
    if form is _CLEAR:
        return labels
    roots = {
        (text, words(without_repeats("/".join(parts[:at]))))
        for text, parts, (at, _) in zip(texts, paths, matches, strict=True)
    }
    if form is not _LIKELY and len(roots) > len(set(texts)):
        return None  # the same numbers in each person's folder count something else
    rests: dict[str, set] = {}
    for text, parts, (_, match) in zip(texts, paths, matches, strict=True):
        rests.setdefault(text, set()).add(
            words(without_repeats("/".join(parts[depth:]).replace(match[0], "")))
        )
    owners = Counter(rest for own in rests.values() for rest in own)
    alike = all(len(own) == 1 or any(owners[rest] > 1 for rest in own) for own in rests.values())
    return labels if len(rests) > 1 and alike else None


def _are_numbered_volumes(entries: list[Entry], labels: list[Label | None], labels_apart: bool) -> bool:
    """Whether s001, s002 and so on count the volumes or stimuli in one folder, or in one nested list."""
    lists = {
        (entry.series, label.text)
        for entry, label in zip(entries, labels, strict=True)
        if entry.series and label
    }
    if len(lists) > len(dict(lists)) and not any(map(_is_clear, entries)):
        return True
    return (
        len({label and label.text for label in labels}) == len(entries)
        and len({Path(entry.name).parent for entry in entries}) == 1
        and not any(map(_is_clear, entries))
        and all(e.n_volumes == 1 and not (labels_apart and e.files[0].header.labels) for e in entries)
        and len(entries) > 1
    )


def _is_clear(entry: Entry) -> bool:
    """Whether a file's name has a word for a person."""
    return bool(re.search(_PERSON, Path(entry.name).name, re.IGNORECASE))


def _owners(entries: list[Entry]) -> dict[Entry, str]:
    """What stands beside the numbers of first-level maps, if each has several, as in anna_con_0001."""
    matches = {entry: _NUMBERED_MAP.fullmatch(without_repeats(parts_of(entry.name)[-1])) for entry in entries}
    found = {entry: (match[1] + match[3]).strip("_.-") for entry, match in matches.items() if match}
    counts = Counter((Path(entry.name).parent, owner) for entry, owner in found.items())
    return found if min(counts.values(), default=0) > 1 else {}


def _check_labels(inventory: Inventory, known: dict[Entry, Label]) -> None:
    for entry, label in known.items():
        parts = parts_of(entry.name)
        folder = folder_label(parts)
        near = folder and folder.position >= len(parts) - 4 and not folder.text.isalpha()
        if folder and near and "sub-" in parts[-1] and unpadded(folder.text) != unpadded(label.text):
            inventory.refuse(f"{entry.name}: its name and its folder give different subjects. {REMEDY}")
            break
    for shorter, own in grouped(known.values(), lambda label: label.shorter).items():
        if shorter and len(texts := dict.fromkeys(label.text for label in own)) > 1:
            inventory.warnings.append(
                f"{listed(texts)} are taken as {len(texts)} subjects, though they may all be {shorter}. "
                f"If so: {REMEDY}"
            )
            break


def _check_sites(inventory: Inventory, known: dict[Entry, Label], counted: bool) -> None:
    """Refuse one label under several folders, unless they are named as sessions, runs or conditions."""
    for subject, own in grouped(known, lambda entry: entry.subject).items():
        roots = {entry: parts_of(entry.name)[: known[entry].position] for entry in own}
        if len(set(map(tuple, roots.values()))) == 1:
            continue
        depth = shared_depth([[*root, ""] for root in roots.values()])
        places = {entry: "-".join(root[depth:]) for entry, root in roots.items()}
        said = {word for place in places.values() for word in words(without_repeats(place))}
        a_site = any(re.fullmatch("site|cent(er|re)|study|cohort|group|ds|dataset", word) for word in said)
        flat = all(
            known[entry].position == len(parts_of(entry.name)) - 1 and _is_clear(entry) for entry in own
        )
        one_map_each = flat and all(e.n_volumes == 1 for e in own) and len(set(places.values())) == len(own)
        repeats = len({words(without_repeats(place)) for place in places.values()}) == 1
        runs = grouped(own, lambda entry: tuple(sorted(entry.labels.items()))).values()
        apart = all(len({places[entry] for entry in run}) == 1 for run in runs)
        if not repeats and (
            a_site or not (counted or apart or one_map_each or any(map(_REPEAT.fullmatch, said)))
        ):
            folders = dict.fromkeys(str(Path(*root)) for root in roots.values())
            inventory.refuse(
                f"Subject {subject} is found under {listed(folders, ' and ')}, and may be one person or "
                f"several. Give one folder, or say who is who. {REMEDY}"
            )
            for entry, place in places.items():
                entry.subject = f"{place}-{subject}".lstrip("-")


def _by_likeness(
    inventory: Inventory, series: list[list[Entry]], owners: dict[Entry, str], taken: set[str]
) -> None:
    """Series whose paths differ only in the session or run are one subject. Any other is its own."""
    paths = [parts_of(own[0].name) for own in series]
    depth, seen, keys = shared_depth(paths), Counter[tuple](), []
    for own, parts in zip(series, paths, strict=True):
        name = owners.get(own[0], "") if isinstance(own[0].series, tuple) else parts[-1]
        key = tuple(re.findall(r"[^\W_]+", without_repeats("/".join([*parts[depth:-1], name]))))
        seen[mark := (key, *sorted(own[0].labels.items()))] += 1
        keys.append((key, seen[mark]))
    people = list(dict.fromkeys(keys))
    free = (f"{number:02d}" for number in count(1) if f"{number:02d}" not in taken)
    regrouped = len(people) < len(series) or len({Path(own[0].name).parent for own in series}) < len(
        set(owners.values())
    )
    names = None if taken else _own_names([key for key, _ in people], regrouped, paths[0])
    labels = dict(zip(people, names or free, strict=False))
    for own, person in zip(series, keys, strict=True):
        for entry in own:
            entry.subject = labels[person]
    firsts = listed(f"{own[0].name} as {own[0].subject}" for own in series)
    if taken:
        inventory.warnings.append(
            f"Some files name no subject, and are taken as new ones: {firsts}. {REMEDY}"
        )
    elif _crossed([key for key, _ in people]):
        inventory.warnings.append(
            f"The names do not say who is who. Took {firsts}. If that is wrong: {REMEDY}"
        )


def _own_names(keys: list[tuple[str, ...]], regrouped: bool, parts: list[str]) -> list[str] | None:
    """The one word in which the subjects' paths differ, unless numbers from 01 say as much."""
    if len(keys) == 1:
        return next(([match[2].zfill(2)] for part in parts[:-4:-1] if (match := _CLEAR.search(part))), None)
    differing = varying(keys)
    if len(set(map(len, keys))) > 1 or len(differing) != 1 or len(set(own := differing[0])) < len(keys):
        return None
    if numbers := numbering(own):
        distinct = len(set(numbers)) == len(keys) and numbers != list(range(len(keys)))
        return [f"{number:02d}" for number in numbers] if distinct else None
    return list(own) if regrouped or all(re.search(r"\d", word) for word in own) else None


def _crossed(keys: Sequence[tuple[str, ...]]) -> bool:
    """Whether two things vary across each other, as in anna_a, anna_b, bob_a and bob_b."""
    differing = varying(keys)
    return len(differing) > 1 and all(len(set(own)) <= len(keys) / 2 for own in differing)
