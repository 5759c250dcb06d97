"""Choice probabilities: each group's, averaged with what is known of the unit's membership."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import expit, log_expit, softmax

from hartjax.comparators.factorhet import reading
from hartjax.comparators.factorhet.fitted import Fitted
from hartjax.data.choices import ChoiceData
from hartjax.data.ids import match_units
from hartjax.results.preferences import Request, Source


def probabilities(
    fitted: Fitted, request: Request, tasks: ChoiceData
) -> Float[np.ndarray, "task alternative"]:
    history = request.history
    choosers, unit = np.unique(tasks._arrays.unit, return_inverse=True)
    people = tasks.characteristics.iloc[choosers]
    if history is not None and people.columns.empty:
        people = _characteristics_in(history, people.index)
    log_membership = _log_membership(fitted, people, request.source)
    if history is not None:
        log_membership += _log_likelihood(fitted, history, people.index)

    slots = reading.profile_slots(tasks)
    membership = softmax(log_membership, axis=1)[unit]
    first = np.sum(membership * expit(_logits(fitted, tasks, slots)), axis=1, keepdims=True)
    is_first = np.arange(tasks._arrays.available.shape[1]) == slots[:, :1]
    return np.where(is_first, first, 1 - first) * tasks._arrays.available


def _log_membership(
    fitted: Fitted, people: pd.DataFrame, source: Source
) -> Float[np.ndarray, "unit group"]:
    """Up to a constant. A fitted unit's own choices count, unless the source is the population."""
    known = match_units(fitted.respondents.units, people.index)
    log_prior = fitted.sample.moderators @ fitted.mixture.membership.T
    log_membership = (log_prior if source == "population" else fitted.log_joint)[known]
    if (new := known < 0).any():
        moderators = reading.read_moderators(fitted.respondents.coding, people[new])
        log_membership[new] = moderators @ fitted.mixture.membership.T
    return log_membership


def _log_likelihood(
    fitted: Fitted, history: ChoiceData, units: pd.Index
) -> Float[np.ndarray, "unit group"]:
    if (history._arrays.chosen < 0).any():
        raise ValueError("history has no choices. Name their column with choice=.")
    slots = reading.profile_slots(history)
    signs = 2 * reading.read_outcome(history, slots)[:, None] - 1
    by_task = log_expit(signs * _logits(fitted, history, slots))
    unit = match_units(units, history.units)[history._arrays.unit]
    by_unit = np.zeros((len(units), fitted.num_groups))
    np.add.at(by_unit, unit[unit >= 0], by_task[unit >= 0])
    return by_unit


def _logits(
    fitted: Fitted, data: ChoiceData, slots: Int[np.ndarray, "task side"]
) -> Float[np.ndarray, "task group"]:
    profiles = reading.read_profiles(data, fitted.terms.factors, slots)
    return fitted.mixture.logits(fitted.terms.design(profiles))


def _characteristics_in(data: ChoiceData, units: pd.Index) -> pd.DataFrame:
    """Those of some units, missing for any that the data lacks."""
    by_position = data.characteristics.reset_index(drop=True)
    return by_position.reindex(match_units(data.units, units)).set_axis(units)
