"""`voxelzoo list`."""

from argparse import Namespace
from typing import Any

ZOO = {
    "Parcellation, of activation maps": {
        "Parcellation.recommended(10)": "for real scans: a pooled atlas and a weighted likelihood",
        "Parcellation(10)": "an atlas of independent locations; von Mises-Fisher",
        "Parcellation(10, Independent(shared=True))": "a plain mixture, with no atlas",
        "Parcellation(10, Pooled())": "each location pools its counts with its neighbours",
        "Parcellation(10, Symmetric())": "the hemispheres mirror each other",
        "Parcellation(10, SmoothAtlas())": "the atlas's logits vary smoothly",
        "Parcellation(10, Potts())": "neighbours tend to agree",
        "Parcellation(10, Potts(per_edge=True))": "each edge has its own coupling",
        "Parcellation(10, RBM())": "hidden units switch whole patterns of labels",
        "Parcellation(10, ConvolutionalRBM())": "hidden labels smooth the visible ones",
        "Parcellation(10, emission=VonMisesFisher('subject'))": "a concentration for each subject",
        "Parcellation(10, emission=HierarchicalVonMisesFisher())": "each subject and run has its profiles",
        "Parcellation(2, emission=InformedVonMisesFisher(expected=[[1, 0], [0, 1]]))": "a prior on profiles",
        "Parcellation(10, emission=Gaussian())": "the size of a response matters too",
        "Parcellation(10, emission=GaussianExponential())": "each location has its own strength",
        "Parcellation(10, emission=GaussianGamma())": "the same, with a learned spread of strengths",
        "Parcellation(10, emission=Correlated())": "noise has patterns over conditions",
        "Parcellation(10, emission=Multinomial())": "the data are noisy labels",
        "Parcellation(10, emission=[VonMisesFisher(), Gaussian()])": "two data sets, fused",
    },
    "Functional systems, of BOLD runs or activation maps": {
        "FunctionalSystems()": "systems that subjects share, with no alignment",
        "FunctionalSystems.recommended()": "for real scans: subjects may differ, and HRFs are smooth",
        "FunctionalSystems(responses='graded')": "responses of any size and sign",
        "FunctionalSystems(cocluster=True)": "conditions fall into categories too",
        "FunctionalSystems(prior=PitmanYor())": "more small systems are expected",
        "FunctionalSystems(prior=FiniteDirichlet())": "a finite number of systems, all alike a priori",
        "FunctionalSystems(guide='mean-field')": "the paper's own guide",
        "FunctionalSystems(signal=FixedDesign())": "the canonical HRF, not an estimated one",
        "FunctionalSystems(signal=ObservedActivations())": "the data are binary activations",
    },
    "Topographic factor analysis, of any images": {
        "TFA(20)": "sums of blobs; hierarchical for several subjects",
        "TFA(20, shape=Ellipsoid())": "a width along each axis",
        "TFA(20, noise=LocationNoise())": "each location has its own noise variance",
        "TFA(20, weights=AutoregressiveWeights())": "weights change smoothly over a run",
        "TFA(20, weights=ConditionWeights())": "weights have a mean for each condition",
    },
}
"""Each family's variants: how to declare it, and what it is for."""


def add_to(commands: Any) -> None:
    """Add the command."""
    commands.add_parser("list", help="show the models in the zoo").set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    width = max(len(declaration) for variants in ZOO.values() for declaration in variants)
    for family, variants in ZOO.items():
        print(
            family,
            *(f"  {code:{width}}  {purpose}" for code, purpose in variants.items()),
            sep="\n",
            end="\n\n",
        )
    print("Import these names from voxelzoo.models. Parts of one family combine freely.")
