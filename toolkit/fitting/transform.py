"""The posterior of new data under an earlier fit."""

import warnings

import xarray as xr

from voxelzoo.data import Data, gathered
from voxelzoo.fitting.family import Prepared, family_of
from voxelzoo.inference import loop
from voxelzoo.inference.engine import Engine
from voxelzoo.inference.held import Held, HeldSVI
from voxelzoo.inference.svi import Lender
from voxelzoo.models.axes import declared_by_subject, for_new_subjects
from voxelzoo.models.checks import ConvergenceWarning, InputWarning
from voxelzoo.models.tfa.data import ImageStudy
from voxelzoo.results import Fit
from voxelzoo.results.declared import with_declared
from voxelzoo.results.locations import with_locations


def transform(fit: Fit, data: Data) -> xr.Dataset:
    """What `Fit.transform` gives."""
    data = gathered(data)
    family = family_of(fit.model, data)
    model, study, layout, notes = prepared_again(fit, data)
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    engine: Engine
    if (kind := family.engine(model)) is None:
        engine = HeldSVI(model, study)
    elif fit.reason or kind.obstacles(model) or declared_by_subject(model):
        simpler = kind.stand_in(model)
        lender = Lender((family.engine(simpler) or kind)(simpler, study), applies=False)
        engine = HeldSVI(model, study, lender)
    else:
        engine = Held(kind(model, study))
    outcome = loop.run(engine, engine.defaults.replace(seed=fit.settings.seed), (model, fit.guide))
    if not outcome.attempts[0].converged:
        warnings.warn("The fit to the new data did not converge.", ConvergenceWarning, stacklevel=3)
    posterior = family.posterior(outcome.model, outcome.guide, layout, fit)
    return with_locations(with_declared(posterior, outcome.model, outcome.guide, layout), layout)


def prepared_again(fit: Fit, data: Data) -> Prepared:
    """Data that comes after a fit, and the fitted model with a value of each parameter for its subjects."""
    prepared = fit.family.prepare(fit.model, data, fit)
    if isinstance(prepared.study, ImageStudy):  # TFA has matched the subjects to the fit's by label
        return prepared
    return prepared._replace(model=for_new_subjects(prepared.model, len(data.subjects)))
