"""Functional systems as a family of the toolkit."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from voxelzoo.data import Maps, Runs
from voxelzoo.files.names import subject_stems
from voxelzoo.files.output import write_segmentation
from voxelzoo.files.tables import write_table
from voxelzoo.fitting.family import Family, Prepared
from voxelzoo.guides.systems import SystemsGuide
from voxelzoo.inference.systems.assignment import CANDIDATES
from voxelzoo.inference.systems.engine import SystemsEngine
from voxelzoo.inference.systems.graded_engine import GradedEngine
from voxelzoo.inference.systems.svi import SystemsSVI
from voxelzoo.models import EstimatedHRF, FixedDesign, FunctionalSystems
from voxelzoo.models.systems.signal import RegressionLayer
from voxelzoo.reports import segmentation
from voxelzoo.reports.palette import label_table
from voxelzoo.results import Fit
from voxelzoo.systems.baselines import glm_profiles
from voxelzoo.systems.chance import unit_rows
from voxelzoo.systems.components import components
from voxelzoo.systems.description import describe
from voxelzoo.systems.diagnosis import cautions, diagnose, support
from voxelzoo.systems.posterior import draws, has_site, posterior
from voxelzoo.systems.prepare import prepare
from voxelzoo.systems.regions import halves
from voxelzoo.systems.simulation import simulate
from voxelzoo.systems.summaries import group_average, occupied, profiles, shared_space

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SystemsFamily(Family):
    """The family of `FunctionalSystems`."""

    title = "Functional systems"
    score = "correlation of each location's profile with its held-out effects"
    start = "It includes merge and split moves on a sample, so the methods have little left to find."
    takes = (Runs, Maps)
    methods: ClassVar = {"svi": SystemsSVI}
    posterior = staticmethod(posterior)
    draws = staticmethod(draws)
    simulate = staticmethod(simulate)
    components = staticmethod(components)
    describe = staticmethod(describe)
    diagnose = staticmethod(diagnose)
    cautions = staticmethod(cautions)
    split = staticmethod(halves)

    def engine(self, model: FunctionalSystems) -> type[SystemsEngine]:
        return GradedEngine if model.responses.signed else SystemsEngine

    def prepare(self, model: FunctionalSystems, data: Runs | Maps, earlier: Fit | None = None) -> Prepared:
        return prepare(model.for_runs() if isinstance(data, Runs) else model, data, earlier)

    def memory(self, model: FunctionalSystems, data: Runs | Maps) -> float:
        """The F-test decides how many locations are kept, so they count only if there is none."""
        layer, n_conditions = (
            model.signal or (EstimatedHRF() if isinstance(data, Runs) else None),
            len(data.conditions),
        )
        n_lags = len(cast(RegressionLayer, layer).lags()) if layer and layer.estimates_hrf else 1
        everywhere = model.f_test == 1 or (model.f_test is None and isinstance(data, Maps))
        n_locations = everywhere * sum(space.n_locations for space in data.spaces)
        products = 4 * (len(data.subjects) + 4) * (n_conditions * n_lags) ** 2
        moves = 64 * model.max_systems * n_conditions**2
        local = model.max_systems if model.responses.signed else n_conditions * (CANDIDATES + 1)
        return products + moves + 4 * n_locations * (n_conditions * n_lags + 4 * local)

    def group_sites(self, fit: Fit) -> tuple[str, ...]:
        sites = ("stick", "profile", *("category_stick", "category") * fit.model.cocluster)
        return tuple(site for site in sites if has_site(cast(SystemsGuide, fit.guide), site))

    def write(self, fit: Fit, folder: Path) -> None:
        found = occupied(fit)
        table = label_table("system", found.sizes["system"])
        segmentation.write_subjects(fit, folder, found["profile"], table)
        write_table(folder / "support.tsv", support(fit).rename_axis("index").reset_index())
        if (space := shared_space(fit)) is not None:
            average = group_average(fit).to_numpy()
            write_segmentation(folder, "group", space, average, segmentation.most_probable(average), table)
        if "hrf" in found:
            hrf = pd.DataFrame(found["hrf"].T.to_pandas())
            write_table(
                folder / "hrf.tsv", hrf.rename(columns=subject_stems(fit.layout.subjects)).reset_index()
            )
        if "category" in found:
            categories = found[["category", "category_probability"]].rename(
                category_probability="probability"
            )
            write_table(folder / "categories.tsv", categories.to_dataframe().reset_index())

    def figures(self, fit: Fit) -> Iterator[tuple[str, "Figure"]]:
        from voxelzoo.systems.figures import figures

        return figures(fit)

    def site_dims(self, fit: Fit) -> dict[str, tuple[str, ...]]:
        model = fit.model
        dims: dict[str, tuple[str, ...]] = {
            "stick": ("stick",),
            "profile": ("component", "category" if model.cocluster else "condition"),
            "system": ("location",),
            "activation": ("location", "condition"),
        }
        if model.cocluster:
            dims |= {"category_stick": ("category_break",), "category": ("condition", "category")}
        if model.signal.estimates_hrf:
            dims["hrf"] = ("seconds",)
        if model.signal.regresses:
            dims |= dict.fromkeys(("amplitude", "noise_precision"), ("location", "session"))
            dims |= {"nuisance": ("location", "regressor"), "response": ("location", "time")}
        return dims

    def sample_space(self, model: FunctionalSystems) -> str:
        power = f", with each location's density to the power {model.weight:.3g}" * (model.weight != 1)
        if model.signal is not None and not model.signal.regresses:
            return f"the maps as they were given{power}"
        if model.f_test == 1 and getattr(model.signal, "ar_order", None) == 0:
            return f"unwhitened responses at every location{power}"
        signs = " for either sign" * (model.responses.signed and model.f_test != 1)
        test = f"f_test={model.f_test}{signs}"
        return f"responses as {model.signal!r} whitens and chooses them, with {test}{power}"

    def held_out(self, fit: Fit, train: Runs | Maps, test: Runs | Maps) -> float:
        """A location that the F-test left out scores 0, so that all variants are judged on the same ones."""
        plain = EstimatedHRF() if isinstance(test, Runs) else FixedDesign(noise_modes=0)
        effects, table = glm_profiles(test, FunctionalSystems(signal=plain, f_test=1)), profiles(fit)
        correlations = []
        for j, subject in enumerate(fit.layout.subjects):
            own = effects.loc[subject].dropna(axis=1)
            expected = table + (fit.posterior["offset"][j].to_numpy() if "offset" in fit.posterior else 0)
            membership = segmentation.subject_membership(fit, j)[own.index, : len(table)]
            predicted = membership @ expected[own.columns].to_numpy()
            correlations.append((unit_rows(predicted) * unit_rows(own.to_numpy())).sum(1))
        return float(np.concatenate(correlations).sum() / len(effects))

    def agreement(self, fit: Fit, other: Fit) -> float:
        from sklearn.metrics import adjusted_rand_score

        shared = xr.align(fit.posterior["label"], other.posterior["label"], join="inner")
        first, second = (own.to_numpy() for own in shared)
        both = (first > 0) & (second > 0)
        return float(adjusted_rand_score(first[both], second[both]))


FAMILY = SystemsFamily()
