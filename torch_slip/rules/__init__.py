"""The paper's own step sizes, for ``SLIP(params, constraints, rule=...)``.

``DeterministicRule`` and ``StochasticRule`` are Parameter Rules 1 and 2, which the convergence
theorems cover. The two recipes are what the paper's experiments ran.
"""

from ._constants import Constants
from ._estimate import estimate_constants
from ._recipes import DeterministicRecipe, StochasticRecipe
from ._report import Conditions, RuleInfo
from ._rule import Rule
from ._theory import DeterministicRule, StochasticRule

__all__ = [
    "Conditions",
    "Constants",
    "DeterministicRecipe",
    "DeterministicRule",
    "Rule",
    "RuleInfo",
    "StochasticRecipe",
    "StochasticRule",
    "estimate_constants",
]
