"""The public names. Whatever is not listed here, or in `hartjax.kernels`, is private."""

from hartjax.comparators.factorhet.comparison import compare_num_groups
from hartjax.comparators.factorhet.model import FactorHet
from hartjax.comparators.factorhet.result import FactorHetFit
from hartjax.comparators.factorhet.simulate import simulate_conjoint
from hartjax.data.choices import ChoiceData
from hartjax.data.files.table import read_table
from hartjax.data.simulate import simulate_panel
from hartjax.errors import ConvergenceWarning, DataWarning, HartjaxWarning
from hartjax.models.base import fit
from hartjax.models.hierarchical import HART, LinearHB
from hartjax.results.base import Fit, load
from hartjax.results.hierarchical import HierarchicalFit

__all__ = [
    "HART",
    "ChoiceData",
    "ConvergenceWarning",
    "DataWarning",
    "FactorHet",
    "FactorHetFit",
    "Fit",
    "HartjaxWarning",
    "HierarchicalFit",
    "LinearHB",
    "compare_num_groups",
    "fit",
    "load",
    "read_table",
    "simulate_conjoint",
    "simulate_panel",
]
