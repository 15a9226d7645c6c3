"""Why a figure is not reproduced: our inputs, our method or the claim.

The causes were written after the outcomes were seen. Their evidence is measured on each run, and changes no verdict.
"""

from collections.abc import Mapping

import numpy as np

from qahc_cli.paper.cases import DECOUPLED_FROM, OPENING_HOURS
from qahc_cli.paper.runs import Pair
from qahc_env.network import FOOT

_LOW_SOURCE = 0.5  # mg/L
_DAYS = 3


def blurred_doses(percent_by_velocity: Mapping[float, float]) -> str:
    ranks = ", ".join(f"{percent:.0f} % at {velocity:g} ft/s" for velocity, percent in percent_by_velocity.items())
    return (
        "The claim. The upwind scheme blurs a dose that moves less than one cell per step, so the smallest eigenvalues "
        f"fall below the rank's tolerance. With 100 cells, one cell per step is 1 ft/s. The rank is {ranks}."
    )


def logarithms_are_smaller(log_dets: np.ndarray, traces: np.ndarray) -> str:
    return (
        "The claim. The trace sums the eigenvalues and the log-det sums their logarithms, which are always smaller. "
        f"In these {len(traces)} hours the two are never closer than {(traces - log_dets).min():.0f}."
    )


def unpublished_prices(pair: Pair) -> str:
    return (
        "Our inputs. We use one price all day, as the paper's prices are not published. The coupled run moves pumping "
        f"into the first hours. At the task's usual prices its cost is {pair.percent_more('energy_cost'):+.1f} %."
    )


def unpublished_setpoint(pair: Pair) -> str:
    peak = pair.decoupled.tank_chlorine.max()
    sooner = pair.decoupled.minutes_to_reach(peak) - pair.coupled.minutes_to_reach(peak)
    return (
        "Our inputs. The paper's set point is not published. The decoupled run stops filling at the safe level, "
        f"when the tank has {peak:.2f} mg/L. The coupled run reaches that value {sooner:.0f} min sooner."
    )


def unpublished_levels(pair: Pair) -> str:
    targets, later = pair.case.options["targets"], pair.case.options["stages"][OPENING_HOURS]
    again = pair.with_options(level=len(targets), stages={OPENING_HOURS: later | {"level": 0}})
    filled, drawn = again.coupled.level_changes(OPENING_HOURS, DECOUPLED_FROM) / FOOT
    return (
        "Our inputs. The paper's rank and energy levels are not published. Our rank level can be met without the tank, "
        "and our energy level needs the pump near full speed. With full rank and no energy level, the tank moves by "
        f"{filled:+.1f} ft, then {drawn:+.1f} ft."
    )


def strong_source(pair: Pair) -> str:
    again = pair.with_scenario(settings={"chlorine": {"source": _LOW_SOURCE}})
    decoupled, coupled = (run.booster_percents()[0] for run in again.runs.values())
    return (
        "Our inputs. The source is already at the set point, so the first booster, which the paper finds overworked, "
        f"doses only {pair.decoupled.booster_percents()[0]:.0f} % when decoupled. With a source of {_LOW_SOURCE} mg/L "
        f"it doses {decoupled:.0f} % when decoupled and {coupled:.0f} % when coupled."
    )


def fuller_tanks(pair: Pair) -> str:
    day = pair.case.scenario.hours
    decoupled, coupled = (run.states[-1].simulator.hydraulics.volume.sum() for run in pair.runs.values())
    without_level = pair.with_options(level=0).percent_more("chlorine_kg")
    later = pair.with_scenario(hours=_DAYS * day).percent_more("chlorine_kg", from_hour=day)
    return (
        "Our method. We ask for the highest rank that can be met, which fills the tanks, and all of that water is "
        f"dosed. The coupled run ends the day with {coupled - decoupled:,.0f} m3 more in store. Its chlorine is "
        f"{without_level:+.1f} % without the rank level, and {later:+.1f} % over the next {_DAYS - 1} days with it."
    )
