"""SVI for functional systems. The subjects' weights are integrated out, so labels cannot be summed out."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pyro.poutine.messenger import Messenger
from torch import Tensor

from voxelzoo.guides import Guide
from voxelzoo.inference.batches import MinibatchVI, scaled
from voxelzoo.models.parameters import Slot
from voxelzoo.models.parts import Part
from voxelzoo.models.program import Model
from voxelzoo.models.sites import stem_and_subject
from voxelzoo.models.study import Batch, Study


class SystemsSVI(MinibatchVI):
    """A batch holds some locations' data and factors. The labels' counts still take in all locations."""

    def programs(self, model: Model, guide: Guide) -> tuple[Callable, Callable]:
        if self.location_batch is None:
            return model, guide
        return scaled(partial(_model_on_batch, model, guide)), scaled(partial(_guide_on_batch, guide))


class _WholeCoupling(Messenger):
    def __init__(self, guide: Guide, batch: Batch) -> None:
        super().__init__()
        self.guide, self.batch = guide, batch

    def _pyro_coupling(self, msg: dict) -> None:
        site, prior, *_ = msg["args"]
        j = stem_and_subject(site)[1]
        assert j is not None
        # The factor is shared out among the batch's locations, which are then scaled up.
        whole = prior.expected_coupling(self.guide.subjects[j].system().probs)
        msg["value"] = whole / self.batch.location_weight(j)


class _SomeOfSlot(Slot):
    """Reads a parameter at some locations. Gradients reach the whole slot's leaf."""

    def __init__(self, whole: Slot, columns: Tensor) -> None:
        super().__init__(whole.parameter, whole.value)
        self.whole, self.columns = whole, columns

    def site(self, dtype: Any) -> Tensor:
        return self.whole.site(dtype).index_select(self.parameter.dims.index("location"), self.columns)


def _model_on_batch(model: Model, guide: Guide, study: Study) -> None:
    if study.batch is None or study.batch.columns is None:
        return model(study)
    with _WholeCoupling(guide, study.batch):
        return model(study)


def _guide_on_batch(guide: Guide, study: Study) -> None:
    if (batch := study.batch) is None or batch.columns is None:
        return guide(study)
    guide.name_slots()
    some = _sharing_slots(guide)
    some.subjects = list(map(_at, guide.subjects, batch.columns, batch.sizes))
    return some(study)


def _at(part: Part, columns: Tensor, n_locations: int) -> Part:
    some = _sharing_slots(part)
    for name, own in vars(part).items():
        if isinstance(own, Part):
            vars(some)[name] = _at(own, columns, n_locations)
        elif isinstance(own, Slot) and "location" in own.parameter.dims:
            vars(some)[name] = _SomeOfSlot(own, columns)
        elif isinstance(own, Tensor) and own.shape[:1] == (n_locations,):
            vars(some)[name] = own[columns]
    return some


def _sharing_slots(part: Part) -> Any:
    other = object.__new__(type(part))
    vars(other).update(vars(part))
    return other
