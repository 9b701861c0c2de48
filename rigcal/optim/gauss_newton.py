"""Gauss-Newton with reweighting, for small dense problems that start near their answer.

These fits have a few unknowns and run thousands of times, and their matches or weights change from step to step, so
there is no cost to compare. Whatever needs damping, or has unknowns for each view, goes to ``least_squares.solve``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from operator import add
from typing import TypeVar

import numpy as np
from scipy.linalg.lapack import dgesv

from rigcal.arrays import Floats

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class DenseEquations:
    """J' W J and J' W r, and the ``weights`` on W's diagonal. Rows of weights give a stack of problems."""

    information: Floats
    gradient: Floats
    weights: Floats

    @classmethod
    def of(cls, jacobian: Floats, residuals: Floats, weights: Floats) -> DenseEquations:
        weighted = jacobian.T * weights[..., None, :]
        return cls(weighted @ jacobian, weighted @ residuals, weights)

    def with_prior(self, information: Floats, departure: Floats | None = None) -> DenseEquations:
        """``departure`` is the unknowns less the prior's mean. With none, the prior only damps the step."""
        gradient = self.gradient if departure is None else self.gradient + departure @ information
        return DenseEquations(self.information + information, gradient, self.weights)

    def step(self) -> Floats:
        if self.gradient.ndim > 1:
            return -np.linalg.solve(self.information, self.gradient[..., None])[..., 0]
        # numpy's checks take longer than a few unknowns do.
        *_, solution, is_singular = dgesv(self.information, self.gradient)
        return -(np.linalg.lstsq(self.information, self.gradient)[0] if is_singular else solution)


def gauss_newton(
    linearise: Callable[[Value], DenseEquations],
    start: Value,
    steps: int,
    retract: Callable[[Value, Floats], Value] = add,
    tolerance: Floats | None = None,
) -> tuple[Value, DenseEquations]:
    """The result, and the equations of the last step. It stops early once a whole step is under ``tolerance``."""
    value = start
    for _ in range(steps):
        equations = linearise(value)
        step = equations.step()
        value = retract(value, step)
        if tolerance is not None and (np.abs(step) < tolerance).all():
            break
    return value, equations
