"""What to do before and after a fit of functional systems."""

from voxelzoo.systems.baselines import contrast_overlap, glm_profiles
from voxelzoo.systems.classifying import classification, classification_score, classification_test
from voxelzoo.systems.diagnosis import support
from voxelzoo.systems.figures import profile_figure
from voxelzoo.systems.ica import tensorial_ica
from voxelzoo.systems.mixture import finite_mixture, mixture_consistency
from voxelzoo.systems.regions import without_region
from voxelzoo.systems.scores import consistency, sensitivity, subject_consistency
from voxelzoo.systems.summaries import group_average, profiles, system_order

__all__ = [
    "classification",
    "classification_score",
    "classification_test",
    "consistency",
    "contrast_overlap",
    "finite_mixture",
    "glm_profiles",
    "group_average",
    "mixture_consistency",
    "profile_figure",
    "profiles",
    "sensitivity",
    "subject_consistency",
    "support",
    "system_order",
    "tensorial_ica",
    "without_region",
]
