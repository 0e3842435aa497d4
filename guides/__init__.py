"""Hand-written guides, each with the factorisation of its paper and its sites in the model's order."""

from voxelzoo.guides.base import Guide
from voxelzoo.guides.parcellation import ParcellationGuide
from voxelzoo.guides.systems import SystemsGuide
from voxelzoo.guides.tfa import TFAGuide

__all__ = ["Guide", "ParcellationGuide", "SystemsGuide", "TFAGuide"]
