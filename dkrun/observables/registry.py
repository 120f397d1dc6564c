"""Every observable, in the order in which the closing summary speaks of them."""

from collections.abc import Mapping
from typing import Any

from dkrun.config import Config, Framework
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation
from dkrun.observables.base import Observable, Reading, Subject
from dkrun.observables.clusters import Clusters
from dkrun.observables.correlation import Correlation
from dkrun.observables.currents import Currents
from dkrun.observables.displacement import Displacement
from dkrun.observables.effective_diffusivity import EffectiveDiffusivity
from dkrun.observables.flux import Flux
from dkrun.observables.front import Front
from dkrun.observables.invasion import Invasion
from dkrun.observables.mass import Mass, Starvation
from dkrun.observables.mean_density import MeanDensity
from dkrun.observables.mixture import PartialStructure, SpeciesDensity, SpeciesMass
from dkrun.observables.observed import Observed
from dkrun.observables.passage import Passage
from dkrun.observables.pattern import Pattern
from dkrun.observables.resolution import Resolution
from dkrun.observables.structure import Structure
from dkrun.observables.structure_map import StructureMap

OBSERVABLES: tuple[type[Observable], ...] = (
    Pattern,
    Structure,
    Observed,
    Currents,
    Flux,
    Passage,
    Clusters,
    Displacement,
    Correlation,
    Front,
    Invasion,
    EffectiveDiffusivity,
    Mass,
    SpeciesMass,
    MeanDensity,
    SpeciesDensity,
    PartialStructure,
    StructureMap,
    Starvation,
    Resolution,
)


def observables_for(
    config: Config, framework: Framework, equation: Equation | None = None
) -> list[Observable]:
    """The observables that apply. `equation` is the config's, if the caller has it."""
    subject = Subject(config, framework, equation or build_equation(config))
    return [each for each in (kind(subject) for kind in OBSERVABLES) if each.applies()]


def readings_of(config: Config, framework: Framework, summary: Mapping[str, Any]) -> list[Reading]:
    """The numbers of a stored summary that mean something for its run."""
    observables = observables_for(config, framework)
    return [reading for observable in observables for reading in observable.readings(summary)]


def columns_for(config: Config) -> list[str]:
    return [column for kind in OBSERVABLES for column in kind.columns(config)]
