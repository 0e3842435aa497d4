"""Files that nilearn ships. They are found without importing it, which takes about a second."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import map_coordinates


def viewer_script() -> str | None:
    """NiiVue's code, unless this nilearn has none."""
    if (found := _shipped("*/js/niivue*umd.js")) is None:
        return None
    return found.read_text("utf-8").replace("</script", r"<\/script").replace("<!--", r"<\!--")


def anatomy(mm: np.ndarray) -> np.ndarray:
    """The brightness of the MNI152 brain on white, from 0 to 1, at places (..., 3) in mm."""
    brightness, inverse = _template()
    ijk = np.moveaxis(nib.affines.apply_affine(inverse, mm), -1, 0)
    return map_coordinates(brightness, ijk, float, order=1, cval=255) / 255


@cache
def _template() -> tuple[np.ndarray, np.ndarray]:
    """The brightness of its voxels in 255 steps, and the affine from mm to them."""
    if (path := _shipped("datasets/data/mni_icbm152_t1_*.nii.gz")) is None:
        from nilearn.datasets import MNI152_FILE_PATH

        path = MNI152_FILE_PATH
    image = nib.load(path)
    levels = image.dataobj.get_unscaled()
    shades = np.r_[255, np.linspace(64, 242, int(levels.max()))].astype(np.uint8)
    return shades[levels.T].T, np.linalg.inv(image.affine)


def _shipped(pattern: str) -> Path | None:
    spec = find_spec("nilearn")
    folders = (Path(folder) for folder in (spec.submodule_search_locations or () if spec else ()))
    return next((path for folder in folders for path in folder.glob(pattern)), None)
