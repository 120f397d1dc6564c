"""The equation of the state that a series is in, for the observables that consult the theory."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dkrun.models.equation import Equation
from dkrun.observables.base import Measured, Observable, Subject, mass_keys
from dkrun.theory.measured import mass_row, with_measured_masses


def subject_in_window(observable: Observable, measured: Measured) -> Subject:
    """The observable's subject, with the masses that were measured over the averaging window."""
    subject = observable.subject
    history = observable.in_window(measured, mass_row(subject.equation))
    return replace(subject, equation=with_measured_masses(subject.equation, history, subject.N))


def subject_in_summary(subject: Subject, summary: Mapping[str, Any]) -> Subject:
    """The subject with the mean masses of a stored summary, which has none that are conserved."""
    equation = subject.equation
    masses = np.array([summary.get(key, np.nan) for key in mass_keys(equation)], float)
    return replace(subject, equation=with_measured_masses(equation, masses, subject.N))


def power_scale(equation: Equation) -> float:
    """The square of the mass, to which a pattern's s(k) is proportional; 1 for an empty box."""
    return equation.mass**2 or 1.0
