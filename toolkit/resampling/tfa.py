"""A subject's sources are resampled over blocks of images, and a template over subjects."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pyro.distributions.constraints import Constraint

from voxelzoo.data import Images
from voxelzoo.guides import Guide
from voxelzoo.inference.closed_form import ClosedForm, LocalStep, State
from voxelzoo.resampling.jackknife import LINEAR, LOG, Scale, groups
from voxelzoo.resampling.scheme import Round, Scheme
from voxelzoo.results import Fit

_SOURCES = ["centre", "width", "log_width"]


class TFAScheme(Scheme):
    """The sources' centres and widths."""

    label = "source"
    signature = "centre"
    options: ClassVar[dict[str, Any]] = {"relocate": False}

    def rounds(self, fit: Fit, data: Images, refits: int) -> Iterator[Round]:
        own = _SOURCES
        if len(data.subjects) > 1:
            yield self.over_subjects(data, _SOURCES, refits)
            own = [f"subject_{name}" for name in _SOURCES]
        if (count := min(refits, *map(sum, data.run_lengths))) > 1:
            samples: list = [partial(_without_block, block, count) for block in range(count)]
            yield Round("blocks of images", own, samples)

    def start(self, engine: ClosedForm, guide: Guide) -> State:
        """New images of a fitted subject would leave its sources as they are. A refit lets them move."""
        held = super().start(engine, guide)
        return engine.sweep(partial(_released, engine.local_step), held.model, held.guide, held.locals)

    def scale(self, fit: Fit, name: str, supports: Mapping[str, Constraint]) -> Scale:
        return LOG if name in ("width", "subject_width") else LINEAR


def _released(step: LocalStep, shared: Any, subject: Any, local: Any) -> Any:
    return step(shared, subject, local.replace(held=False))


def _without_block(block: int, n_blocks: int, data: Images) -> Images:
    sizes = map(sum, data.run_lengths)
    return data.select(images=[np.delete(np.arange(n), groups(n, n_blocks)[block]) for n in sizes])
