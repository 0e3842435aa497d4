"""What SPM's and FEAT's own records say of each image in a first-level folder."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voxelzoo.models.checks import InputError
from voxelzoo.reading.inventory import Inventory
from voxelzoo.reading.names import stem

_IMAGE = re.compile(r"[swr\d]*?(beta|con|spmT|pe|cope|tstat|zstat)_?(\d+)")
_FEAT_CONVOLVED = {"1", "2", "3", "7", "8"}  # with one function; 0 is none, and 4 to 6 are sets of them


class Regressor(NamedTuple):
    """What an image is of. `unwanted` says why it is not a condition's response."""

    condition: str
    run: str | None = None
    unwanted: str | None = None


class FirstLevels:
    """The records of first-level models, each read once."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self._records: dict[Path, dict[tuple[str, int], Regressor]] = {}

    def regressor(self, name: str, description: str = "") -> Regressor | None:
        """What an image is of, by its folder's records or else by SPM's `description` in its header."""
        if not (image := _IMAGE.fullmatch(stem(name))):
            return None
        if folder := model_of(name):
            if folder not in self._records:
                self._records[folder] = self._read(folder)
            kind = {"spmT": "con", "tstat": "cope", "zstat": "cope"}.get(image[1], image[1])
            if known := self._records[folder].get((kind, int(image[2]))):
                return known
        column = re.fullmatch(r"spm_spm:beta \(\d+\) - (Sn\(.*)", description, re.DOTALL)
        return _spm_column(column[1]) if column and len(description) < 79 else None

    def usable(self, names: list[str]) -> list[str]:
        """Without FEAT's images that have a better counterpart in their folder."""
        feat = {
            name: folder for name in names if (folder := model_of(name)) and "stats" in Path(name).parts[-2:]
        }
        standard = {folder for name, folder in feat.items() if Path(name).parts[-3:-2] == ("reg_standard",)}
        first = {name for name in feat if ".gfeat" not in name}
        estimates = {name for name in feat if re.fullmatch(r"pe\d+", stem(name))}
        named = all(map(self.regressor, estimates)) and {feat[name] for name in estimates} == set(
            feat.values()
        )
        contrasts = any(stem(name).startswith("cope") for name in feat)

        def reason(name: str) -> str | None:
            if name in feat and first and name not in first:
                return "a higher-level model of the same runs"
            if feat.get(name) in standard and Path(name).parts[-3] != "reg_standard":
                return "not in standard space"
            return "no design.fsf names it" if name in estimates and contrasts and not named else None

        moved = {
            folder for folder in feat.values() if (folder / "reg" / "example_func2standard.mat").exists()
        }
        if len(moved - standard) > 1:
            self.inventory.warnings.append(
                f"{min(moved - standard)} and others hold maps in the space of their own run. If voxels must "
                "agree between runs or subjects, make reg_standard with FSL's featregapply."
            )
        return self.inventory.sift(names, reason)

    def _read(self, folder: Path) -> dict[tuple[str, int], Regressor]:
        if (path := folder / "SPM.mat").is_file():
            self.inventory.consulted.append(path)
            return _spm(path)
        self.inventory.consulted += [
            path for name in ("design.con", "design.fsf") if (path := folder / name).is_file()
        ]
        if folder.parent.suffix == ".gfeat":
            title = _text(folder / "design.lev").strip() or folder.stem
            return {("cope", 1): Regressor(title)} if len(_contrasts(folder)) <= 1 else {}
        contrasts = _contrasts(folder)
        numbered = [re.fullmatch(r"(.*) \(\d+\)", own.condition) for own in contrasts.values()]
        if all(numbered) and 0 < len({match[1] for match in numbered if match}) < len(numbered):
            self.inventory.warnings.append(
                "FEAT's contrasts are numbered (1), (2) and so on, as it does for basis functions. Each is "
                "taken as a condition. To keep only some, mark the others as skipped in an --inventory."
            )
        return contrasts | _explanatory_variables(folder)


def model_of(name: str) -> Path | None:
    """The SPM or FEAT folder that an image belongs to."""
    folder = Path(name).parent
    if (folder / "SPM.mat").is_file():
        return folder
    if folder.absolute().name != "stats":
        return None
    above = folder.absolute().parent
    above = above.parent if above.name == "reg_standard" else above
    return above if any((above / own).is_file() for own in ("design.con", "design.fsf")) else None


def mask_of(name: str) -> Path | None:
    """The mask within which a first-level image was estimated."""
    if not (folder := model_of(name)) or not re.match("beta|con|spmT|pe|cope|.stat", stem(name)):
        return None
    folder = folder if (folder / "SPM.mat").is_file() else Path(name).absolute().parents[1]
    return next(
        (path for end in (".nii", ".nii.gz", ".img") if (path := folder / f"mask{end}").is_file()), None
    )


def _spm(path: Path) -> dict[tuple[str, int], Regressor]:
    try:
        columns, contrasts, basis = _spm_names(path)
    except Exception as error:  # SciPy and h5py pass on whatever their parsers raise
        raise InputError(f"{path}: cannot be read as SPM's record of a model ({error}).") from error
    records = {("con", number): Regressor(_tidy(own)) for number, own in enumerate(contrasts, 1)}
    for number, own in enumerate(columns, 1):
        if regressor := _spm_column(own):
            fir = basis and not basis.startswith("hrf") and any("bf(2)" in other for other in columns)
            records["beta", number] = (
                regressor._replace(unwanted=f"one of a set: {basis}") if fir else regressor
            )
    return records


def _spm_names(path: Path) -> tuple[list[str], list[str], str]:
    """The names of the design's columns, of the contrasts, and of the basis set."""
    import h5py
    from scipy.io import loadmat

    if not h5py.is_hdf5(path):
        model = loadmat(path, simplify_cells=True, variable_names=["SPM"])["SPM"]
        contrasts = [str(own["name"]) for own in np.atleast_1d(model.get("xCon", []))]
        return (
            list(map(str, np.atleast_1d(model["xX"]["name"]))),
            contrasts,
            model.get("xBF", {}).get("name", ""),
        )
    with h5py.File(path, "r") as file:  # MATLAB's format 7.3

        def texts(item: Any) -> list[str]:
            if item is None:
                return []
            cells = [file[own] for own in item[()].ravel()] if item.dtype == object else [item]
            return ["".join(map(chr, own[()].ravel())) for own in cells]

        contrasts = texts(file["SPM/xCon/name"]) if isinstance(file.get("SPM/xCon"), h5py.Group) else []
        return texts(file["SPM/xX/name"]), contrasts, "".join(texts(file.get("SPM/xBF/name")))


def _spm_column(name: str) -> Regressor | None:
    if not (column := re.fullmatch(r"Sn\((\d+)\) (.*?)(?:\*bf\((\d+)\))?", name, re.DOTALL)):
        return None
    run, condition, basis = column[1], _tidy(column[2]), column[3]
    if basis is None:
        return Regressor(condition, run, "a constant or a nuisance regressor")
    if re.search(r"x.+\^\d+$|\*bf\(", condition):
        return Regressor(condition, run, "a parametric modulator or an interaction")
    return Regressor(condition, run, None if basis == "1" else "a derivative of the response")


def _contrasts(folder: Path) -> dict[tuple[str, int], Regressor]:
    """From design.con. A contrast that only combines others, which each are one regressor, is unwanted."""
    head, _, matrix = _text(folder / "design.con").partition("/Matrix")
    titles = dict(re.findall(r"^/ContrastName(\d+)[ \t]*(.*)$", head, re.MULTILINE))
    try:
        rows = [np.flatnonzero(np.array(line.split(), float)) for line in matrix.splitlines() if line.strip()]
    except ValueError as error:
        raise InputError(
            f"{folder / 'design.con'}: its matrix holds something other than numbers."
        ) from error
    single = {int(row[0]) for row in rows if len(row) == 1}
    combined = {
        number for number, row in enumerate(rows, 1) if len(row) > 1 and single.issuperset(row.tolist())
    }
    return {
        ("cope", int(number)): Regressor(
            _tidy(title).strip('"') or f"cope{number}",
            unwanted="a combination of other contrasts" if int(number) in combined else None,
        )
        for number, title in titles.items()
    }


def _explanatory_variables(folder: Path) -> dict[tuple[str, int], Regressor]:
    """From design.fsf, if each has a title and one response. FEAT puts a derivative right after its own."""
    settings = dict(
        re.findall(r'^set fmri\((\w+)\)\s+"?(.*?)"?\s*$', _text(folder / "design.fsf"), re.MULTILINE)
    )
    found: list[Regressor] = []
    for number in sorted(int(key[7:]) for key in settings if re.fullmatch(r"evtitle\d+", key)):
        title, convolution = _tidy(settings[f"evtitle{number}"]), settings.get(f"convolve{number}", "3")
        if number > int(settings.get("evs_orig", number)):
            break
        if (
            not title
            or convolution not in {"0", *_FEAT_CONVOLVED}
            or settings.get(f"basisfnum{number}", "1") != "1"
        ):
            return {}
        unwanted = "a nuisance regressor" if convolution == "0" else None
        found.append(
            Regressor(
                title, None, "an empty regressor" if settings.get(f"shape{number}") == "10" else unwanted
            )
        )
        if settings.get(f"deriv_yn{number}") == "1":
            found.append(Regressor(title, None, "a derivative of the response"))
    if all(own.unwanted for own in found) or len(found) != int(settings.get("evs_real", len(found))):
        return {}
    found += [Regressor("confound", None, "a nuisance regressor")] * len(list(folder.glob("stats/pe*")))
    return {("pe", number): own for number, own in enumerate(found, 1)}


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""


def _tidy(name: str) -> str:
    return " ".join(name.split())
