"""The table in which the filter and the simulator find the parameters, with a row for each class of period.

The state x is z, then standard normals behind alpha, beta and the propensity, then epsilon if it lingers::

    y = LEVEL + LOAD x(-1) + eta + epsilon + N(0, NOISE),    x = KEEP x(-1) + (eta, 0, ..., epsilon)
    log odds of no earnings = ODDS + PULL x + WAS_OUT (none last period)

A shock is DRIFT + exp(VOLATILITY u) N(MEAN, VARIANCE), from one of its normals, where u is the person's own.
"""

from typing import NamedTuple

# DRIFT and VOLATILITY have a column for each shock. SPREAD is the variance of eta where u is 0.
DRIFT, VOLATILITY, SPREAD, LEVEL, NOISE, ODDS, WAS_OUT = 0, 2, 4, 5, 6, 7, 8
# Then come three columns for each state, and three for each normal of eta and of epsilon.
STATES = 9
KEEP, LOAD, PULL = STATES, STATES + 1, STATES + 2
CHANCE, MEAN, VARIANCE = 0, 1, 2


class Sizes(NamedTuple):
    """The shape of the table, and of the filter."""

    states: int
    persistent: int  # normals
    transitory: int
    components: int  # that the filter keeps
    lingers: int  # 1 if epsilon is the last state
    statuses: int  # 0 if there is no logit, 1 if there is, and 2 if last period's status is in it
