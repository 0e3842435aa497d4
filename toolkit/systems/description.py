"""A paragraph on a fit for a paper's methods section."""

from voxelzoo.results import Fit
from voxelzoo.systems.prepare import SystemsLayout
from voxelzoo.systems.summaries import occupied

_PAPER = "Lashkari, D., et al. (2012). NeuroImage, 59, 1348–1368."


def describe(fit: Fit) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    model, posterior = fit.model, occupied(fit)
    kind = "graded, signed responses" if model.responses.signed else "binary activations"
    sentences = [
        *_signal(fit),
        f"Locations were clustered into systems by {model.prior.describe()} over their "
        f"{kind} (Lashkari et al., 2012; α = {model.alpha:g}, γ = {model.gamma:g}), cut off at "
        f"{model.max_systems} systems, of which {posterior.sizes['system']} were occupied.",
    ]
    if "offset" in posterior and len(fit.layout.subjects) > 1:
        sentences.append(
            "Each subject added an offset of its own to all profiles, and the offsets summed to 0."
        )
    if model.weight < 1:
        source = ", the inverse of the design effect of subjects" * (model.differences.weight is None)
        sentences.append(f"Each location's log density was weighted by {model.weight:.2g}{source}.")
        sentences += ["Systems that rested on one subject were dissolved."] * fit.options.get("moves", True)
    if model.cocluster:
        sentences.append(
            f"A Dirichlet process (χ = {model.chi:g}) clustered the conditions at the same time, into "
            f"{int(posterior['category'].max())} categories."
        )
    if "activation" in posterior:
        relation = "depend on" if model.guide == "structured" else "be independent of"
        sentences.append(f"The variational posterior took activations to {relation} the location's system.")
    return " ".join(sentences), [_PAPER]


def _signal(fit: Fit) -> list[str]:
    layer, layout = fit.model.signal, fit.layout
    if layer.observes_activations:
        return ["The binary maps were taken as observed activations."]
    if not layer.regresses:
        return [f"The maps were modelled by the signal layer {layer!r}."]
    assert isinstance(layout, SystemsLayout)
    if layout.of_runs:
        drift = f"polynomials up to degree {layer.drift_order}"
        drift += f", cosines up to {layer.high_pass:.3g} Hz" * (layer.high_pass > 0)
        hrf = "an HRF estimated for each subject" if layer.estimates_hrf else "the canonical HRF"
        hrf += " under a Gaussian process prior of learned smoothness" * layer.learns_hrf_prior
        sentences = [
            "Runs with a baseline were scaled to percent signal change.",
            *[f"Each run was whitened by an AR({layer.ar_order}) filter."] * (layer.ar_order > 0),
            f"Events were convolved with {hrf}, and a run's nuisance terms were {drift} and any confounds.",
        ]
    else:
        n_modes = getattr(layer, "noise_modes", 0)
        modes = f", and up to {n_modes} spatial patterns of the residuals" * (n_modes > 0)
        sentences = [f"Maps were regressed on the conditions, an intercept for each partition{modes}."]
    if fit.model.f_test < 1:
        negative = (
            f", and {sum(layout.deactivated):,} that passed only through negative responses were left out."
        )
        sentences.append(
            f"An F-test (p ≤ {fit.model.f_test:g}) kept {sum(map(len, layout.kept)):,} locations"
            + ("." if fit.model.responses.signed or not any(layout.deactivated) else negative)
        )
    return [
        *sentences,
        "Priors on amplitudes, nuisance terms and noise were matched to least-squares estimates.",
    ]
