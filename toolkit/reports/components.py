"""The components of the families whose posterior has a `membership` and a `profile`."""

from collections.abc import Callable
from functools import partial

from voxelzoo.files.names import subject_titles
from voxelzoo.reports.segmentation import subject_membership
from voxelzoo.results import Fit
from voxelzoo.results.components import ComponentMaps, Profiles
from voxelzoo.results.intervals import interval, resampled_over


def subjects_maps(fit: Fit, n_components: int) -> dict[str, Callable[[], ComponentMaps]]:
    """Each subject's memberships of the first components, by the subject's title."""

    def maps(j: int) -> ComponentMaps:
        return ComponentMaps(fit.layout.spaces[j], subject_membership(fit, j)[:, :n_components])

    return {title: partial(maps, j) for j, title in enumerate(subject_titles(fit.layout.subjects).values())}


def profiles_of(fit: Fit, n_components: int) -> Profiles:
    """The profiles of the first components, with intervals if the fit has any."""
    profile = fit.posterior["profile"][:n_components]
    profiles = Profiles(
        profile.to_numpy(), [str(name) for name in profile["condition"].values], "Its profile"
    )
    if "profile_sd" not in fit.posterior and "profile" not in resampled_over(fit):
        return profiles
    low, high, kind = interval(fit, "profile")
    ends = low[:n_components].to_numpy(), high[:n_components].to_numpy()
    return profiles._replace(caption=f"Its profile, with {kind}", ends=ends)
