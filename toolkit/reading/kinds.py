"""What each file holds, by its name, and taking one kind where several lie side by side."""

import re
from collections.abc import Sequence
from pathlib import Path

from voxelzoo.files.tables import listed
from voxelzoo.models.checks import InputError
from voxelzoo.reading.inventory import Inventory, grouped
from voxelzoo.reading.names import HCP_RUN, entities, stem, suffix

EFFECTS = ("beta", "effect", "pe", "con", "cope")
_RANK = {"bold": 0, **{kind: 1 + rank for rank, kind in enumerate(EFFECTS)}, "map": 6, "": 6, "z": 7, "t": 8}
"""The kinds that can be fitted, the best first. Any other is taken only if it is asked for or alone."""

_START, _END = "(?:^|(?<=[_.-]))(?<!task-)(?<!contrast-)(?<!cond-)(?<!condition-)", "(?=$|[_.])"
_FORMS = {
    "mask": r"(brain_?)?mask(_fs)?(\.\d+)?$|cluster_mask.*",
    "thresholded": "(rendered_)?thresh_z.*",
    "variance": r"[swr]*ResMS|varcope\d*|sigmasquareds|(effect_)?variance|mean_random_effects_var\d*",
    "residuals": r"ResI?_\d{4}|res4d|errts|errorts|residuals?",
    "diagnostic": r"[swr]*RPV|threshac1|tdof_t\d+|^weights\d+|rSquare|Jacobian|PhaseOne.*|PhaseTwo.*",
    "reference": r"(example|mean)_func.*|boldref|sbref|SBRef.*|^w?mean[a-z]*sub-.*",
    "anatomy": r"(?<!space-)(T1w|T2w)$|FLAIR|(?<!-)(curv|sulc|thickness|ribbon)$|xfm$",
    "t": r"[swr]*spmT_\d{4}|tstat\d*|t_?map|t_stat",
    "z": r"zstat\d*|z_?map|z_?score$",
    "F": r"[swr]*(spmF|ess)_\d{4}|z?fstat\d*",
    "p": r"p_?val(ue)?s?|p_?map",
    "beta": r"([swr][swr\d]*)?beta_\d{4}",
    "con": r"([swr][swr\d]*)?con_\d{4}",
    "cope": r"cope\d+",
    "pe": r"pe\d+$",
    "effect": "effect_?size",
    "map": "betas?|maps?|statmap|contrasts?|copes",
    "bold": "bold|timeseries|filtered_func_data",
}
_KINDS = {kind: re.compile(f"{_START}(?:{form}){_END}") for kind, form in _FORMS.items()}
_VARIANTS = "space|cohort|res|den|rec|echo|part|proc|seg|atlas|variant|fwhm|smooth"
_STAGE = r"[^\W_]*(?i:smooth|denois|preproc|clean|thresh|filter)[^\W_]*"
_SPM_PREFIX = r"[swraumd][swraumd\d]*_?"
_PREFERRED = (
    lambda marks: not any(re.fullmatch("part-(?!mag).*", mark) for mark in marks),
    lambda marks: "desc-preproc" in marks,
    lambda marks: not any(mark.startswith("echo-") for mark in marks),
    lambda marks: not marks & {"tsv", "csv", "npy"},
)


def kind_of(name: str) -> str:
    """A word such as "bold", "beta", "t", "variance" or "mask", or "" if the name does not say."""
    path, own = Path(name), stem(name)
    if path.name.endswith(".surf.gii") or path.parent.name in ("anat", "fmap", "dwi", "reg", "xfms"):
        return "anatomy"
    if suffix(name) in ("dseg", "probseg", "bold") and not re.match("w?mean", own):
        return suffix(name)
    if (stated := entities(name).get("stat")) and suffix(name) != "timeseries":
        return {"beta": "effect", "var": "variance"}.get(stated, stated)
    if found := next((kind for kind, form in _KINDS.items() if form.search(own)), ""):
        return found
    if re.search(r"\.[dp]scalar\.nii$", path.name):
        return "map"
    return "bold" if re.search(r"\.[dp]tseries\.nii$", path.name) or HCP_RUN.search(own) else ""


def is_data(kind: str) -> bool:
    """Whether a kind is ever fitted unasked."""
    return kind in _RANK


def one_kind(
    inventory: Inventory, names: list[str], wanted: str | None, of_maps: bool | None, searched: bool
) -> list[str]:
    """The files of one statistic, and of one version of each run or map."""
    if wanted == "all" or not names:
        return names
    kinds = {name: kind_of(name) for name in names}
    letters = {name: suffix(name) for name in names if kinds[name] in ("", "map")}
    # One letter may as well be a condition, unless all the files end in that of a statistic.
    if len(set(letters.values())) > 1 and set(letters.values()) <= {"beta", "t", "z", "p", "F"}:
        kinds |= letters
    of_maps = "bold" not in kinds.values() and (any(kinds.values()) or None) if of_maps is None else of_maps
    versions = _versions(names, of_maps)
    if wanted not in (None, "raw"):
        names = _asked_for(inventory, kinds, versions, str(wanted))
    chosen = _one_statistic(inventory, {name: kinds[name] for name in names}, bool(of_maps), searched)
    return _one_version(inventory, {name: versions[name] for name in chosen}, searched)


def _asked_for(
    inventory: Inventory, kinds: dict[str, str], versions: dict[str, tuple], wanted: str
) -> list[str]:
    titles = _titles({name: marks for name, (_, marks) in versions.items()})
    asked = set(wanted.split("+"))
    offers = {
        name: {
            kinds[name] or "map",
            kinds[name] or "bold",
            suffix(name),
            *marks,
            *(mark.partition("-")[2] for mark in marks),
        }
        for name, (_, marks) in versions.items()
    }
    fitting = {name for name in kinds if asked <= offers[name] | {titles[name]}}
    if not fitting:
        known = sorted({kind or "map" for kind in kinds.values()} | set(titles.values()) - {"plain"})
        raise InputError(f"No file is of the kind {wanted!r}. Choose one with --kind: {', '.join(known)}.")
    fitting = {name for name in fitting if titles[name] == wanted} or fitting
    return inventory.sift(kinds, lambda name: None if name in fitting else f"not of the kind {wanted}")


def _one_statistic(inventory: Inventory, kinds: dict[str, str], of_maps: bool, searched: bool) -> list[str]:
    present = sorted(set(kinds.values()), key=lambda kind: (_RANK.get(kind, 9), kind))
    if of_maps and any(kind != "bold" and is_data(kind) for kind in present):
        present.sort(key=lambda kind: kind == "bold")
    best, shown = present[0], ", ".join(dict.fromkeys(kind or "map" for kind in present))
    taken = {best, "map", ""} if best in ("map", "") else {best}
    if not searched and not is_data(best) and len(present) > 1:
        inventory.refuse(f"The files are of several kinds. Choose one with --kind: {shown}.")
    if not searched and is_data(best):
        vague = {"", "map", "bold"} if best in ("", "map", "bold") else {"", "map"}
        owners = grouped(kinds, lambda name: entities(name).get("sub") or Path(name).parent).values()
        if best in EFFECTS and any(
            {kinds[n] for n in own} & vague and best in map(kinds.get, own) for own in owners
        ):
            inventory.refuse(f"The files are of several kinds. Choose one with --kind: {shown}, or all.")
        taken |= vague
    if others := [kind or "map" for kind in present if kind not in taken]:
        message = (
            f"Took the {best or 'map'} files, and passed over: {', '.join(others)}. --kind chooses another."
        )
        (inventory.remarks if searched else inventory.warnings).append(message)
    return inventory.sift(
        kinds, lambda name: None if kinds[name] in taken else f"another kind: {kinds[name] or 'map'}"
    )


def _one_version(inventory: Inventory, versions: dict[str, tuple], searched: bool) -> list[str]:
    marks = {name: own for name, (_, own) in versions.items()}
    twins = list(grouped(versions, lambda name: versions[name][0]).values())
    kept = set(versions)
    for is_preferred in (*_PREFERRED, lambda own: "nii.gz" not in own):
        for own in twins:
            rivals = kept.intersection(own)
            if best := {name for name in rivals if is_preferred(marks[name])}:
                plain = {marks[name] - {"nii", "nii.gz"} for name in rivals}
                kept -= rivals - best if is_preferred in _PREFERRED or len(plain) == 1 else set()
    if searched and any("desc-preproc" in marks[name] for name in kept):
        kept = {name for name in kept if "desc-preproc" in marks[name]}
    titles = _titles({name: marks[name] for name in kept})
    stages = {
        frozenset(mark for mark in marks[name] if mark.startswith(("desc-", "prefix-"))) for name in kept
    }
    remaining = (sorted(kept.intersection(own)) for own in twins)
    doubled = [own for own in remaining if len({marks[name] for name in own}) > 1]
    if doubled or (searched and len(stages) > 1):
        files, known = (doubled[0] if doubled else sorted(kept)), sorted(set(titles.values()))
        advice = " Echoes must be combined first, or one of them chosen." if "echo-" in "".join(known) else ""
        inventory.refuse(
            f"{listed([Path(name).name for name in files], most=3)} are different versions of the data. "
            f"Choose one with --kind: {', '.join(known)}.{advice}"
        )
        kept -= {name for own in doubled for name in own if titles[name] != titles[own[0]]}
    if not searched and (lost := [name for name in versions if name not in kept]):
        inventory.warnings.append(f"Passed over other versions of the same data: {listed(lost, most=3)}.")
    return inventory.sift(versions, lambda name: None if name in kept else "another version of the same data")


def _versions(names: Sequence[str], of_maps: bool | None) -> dict[str, tuple]:
    """For each file, what it is a version of, and the marks of that version."""
    stage = r"[^\W_]+" if of_maps is False else _STAGE  # of a map, desc- may give the condition
    variant = re.compile(rf"_((?:{_VARIANTS})-[^\W_]+|desc-{stage})(?![^\W_])")
    beside = {(Path(name).parent, stem(name)) for name in names}
    found = {}
    for name in names:
        path, own = Path(name), stem(name)
        marks = {*variant.findall(own), path.name[len(own) :].strip(".+")}
        base = variant.sub("", own)
        if prefix := re.match(rf"{_SPM_PREFIX}(?=sub-|(beta|con)_\d{{4}})", base) or (
            not of_maps and _prefix(base, path.parent, beside)
        ):
            marks, base = marks | {f"prefix-{prefix[0]}"}, base[len(prefix[0]) :]
        if (hcp := HCP_RUN.match(base)) and not of_maps:
            marks, base = marks | {base[hcp.end() :].strip("_")}, hcp[0]
        place = entities(name).get("ses") if "sub-" in base and not of_maps else path.parent
        found[name] = ((place, base), frozenset(marks - {""}))
    return found


def _prefix(own: str, folder: Path, beside: set) -> re.Match | None:
    """The letters that SPM put before the name of another file in the folder."""
    ends = (end for end in range(min(len(own), 8), 0, -1) if (folder, own[end:]) in beside)
    return next(filter(None, (re.fullmatch(_SPM_PREFIX, own[:end]) for end in ends)), None)


def _titles(marks: dict[str, frozenset]) -> dict[str, str]:
    """What tells each version from the others."""
    shared = frozenset.intersection(*marks.values())
    return {name: "+".join(sorted(own - shared)) or "plain" for name, own in marks.items()}
