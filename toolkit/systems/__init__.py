"""What to do before and after a fit of functional systems."""

from voxelzoo.systems.baselines import contrast_overlap, finite_mixture, glm_profiles
from voxelzoo.systems.figures import profile_figure
from voxelzoo.systems.regions import without_region
from voxelzoo.systems.scores import classification_score, consistency, sensitivity, subject_consistency
from voxelzoo.systems.summaries import group_average, profiles, system_order

__all__ = [
    "classification_score",
    "consistency",
    "contrast_overlap",
    "finite_mixture",
    "glm_profiles",
    "group_average",
    "profile_figure",
    "profiles",
    "sensitivity",
    "subject_consistency",
    "system_order",
    "without_region",
]
