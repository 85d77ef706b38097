"""The method `auto`."""

from dataclasses import replace
from typing import Any

import numpy as np

from supersplit.methods.base import Algorithm
from supersplit.methods.douglas_rachford import DouglasRachford
from supersplit.model import Model
from supersplit.options import Options
from supersplit.superiorization.loop import Superiorized


def automatic(model: Model, options: Options) -> Algorithm[Any]:
    """Douglas-Rachford, with y weighted by the size of A."""
    weight = 10 / (float(np.max(model.operator.row_squares())) or 1.0)
    basic = DouglasRachford(model, replace(options, y_weight=weight, relaxation=1.6))
    return Superiorized(basic) if options.steps.perturbations and model.objectives else basic
