"""The public names. Whatever is not listed here, or in `hartjax.kernels`, is private."""

from hartjax.comparators.factorhet.comparison import compare_num_groups
from hartjax.comparators.factorhet.model import FactorHet
from hartjax.comparators.factorhet.result import FactorHetFit
from hartjax.comparators.factorhet.simulate import SimulatedConjoint, simulate_conjoint
from hartjax.comparators.gpdh.model import GPDH
from hartjax.comparators.gpdh.processes import ComplexityPrior
from hartjax.comparators.gpdh.result import GPDHFit
from hartjax.comparators.gpdh.topic_result import GPDHTopicsFit
from hartjax.comparators.gpdh.topics import GPDHTopics
from hartjax.comparators.latent_class.model import LatentClass
from hartjax.comparators.latent_class.result import LatentClassFit
from hartjax.comparators.sieve.model import VCSieve
from hartjax.comparators.sieve.result import VCSieveFit
from hartjax.data.choices import ChoiceData
from hartjax.data.examples import load_bank, load_margarine
from hartjax.data.files.table import read_table
from hartjax.data.panel import PanelData
from hartjax.data.simulate import SimulatedPanel, simulate_panel
from hartjax.data.simulate_drift import (
    SimulatedDrift,
    SimulatedTopics,
    simulate_drift,
    simulate_topics,
)
from hartjax.data.words import WordCounts
from hartjax.decisions.actions import (
    optimal_blanket_coupon,
    optimal_coupons,
    optimal_design,
    optimal_price,
)
from hartjax.decisions.information import (
    InformationValue,
    explained_heterogeneity,
    information_value,
)
from hartjax.decisions.market import elasticities, market_shares
from hartjax.decisions.plots import (
    plot_coupons,
    plot_partial_dependence,
    plot_profit,
    plot_shares,
)
from hartjax.decisions.policy import PolicyValue, evaluate_policy
from hartjax.decisions.scenario import make_scenario
from hartjax.decisions.scores import holdout_scores
from hartjax.decisions.tastes import contrasts, partial_dependence, willingness_to_pay
from hartjax.decisions.validation import cross_validate
from hartjax.errors import ConvergenceWarning, DataWarning, HartjaxWarning
from hartjax.models.base import fit
from hartjax.models.hierarchical import HART, LinearHB
from hartjax.report.page import write_report
from hartjax.results.base import Fit, load
from hartjax.results.hierarchical import HierarchicalFit
from hartjax.results.panel import PanelFit
from hartjax.results.spreadsheet import write_csv

__all__ = [
    "GPDH",
    "HART",
    "ChoiceData",
    "ComplexityPrior",
    "ConvergenceWarning",
    "DataWarning",
    "FactorHet",
    "FactorHetFit",
    "Fit",
    "GPDHFit",
    "GPDHTopics",
    "GPDHTopicsFit",
    "HartjaxWarning",
    "HierarchicalFit",
    "InformationValue",
    "LatentClass",
    "LatentClassFit",
    "LinearHB",
    "PanelData",
    "PanelFit",
    "PolicyValue",
    "SimulatedConjoint",
    "SimulatedDrift",
    "SimulatedPanel",
    "SimulatedTopics",
    "VCSieve",
    "VCSieveFit",
    "WordCounts",
    "compare_num_groups",
    "contrasts",
    "cross_validate",
    "elasticities",
    "evaluate_policy",
    "explained_heterogeneity",
    "fit",
    "holdout_scores",
    "information_value",
    "load",
    "load_bank",
    "load_margarine",
    "make_scenario",
    "market_shares",
    "optimal_blanket_coupon",
    "optimal_coupons",
    "optimal_design",
    "optimal_price",
    "partial_dependence",
    "plot_coupons",
    "plot_partial_dependence",
    "plot_profit",
    "plot_shares",
    "read_table",
    "simulate_conjoint",
    "simulate_drift",
    "simulate_panel",
    "simulate_topics",
    "willingness_to_pay",
    "write_csv",
    "write_report",
]
