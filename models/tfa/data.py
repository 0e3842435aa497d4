"""Brain images and their coordinates as tensors."""

from torch import Tensor

from voxelzoo.models.study import Study, Subject


class SubjectImages(Subject):
    """One subject's images. `values` is (image, location), and `coordinates` (location, axis) in mm."""

    coordinates: Tensor
    n_images: int


class ImageStudy(Study[SubjectImages]):
    """Subjects whose coordinates are in one space."""
