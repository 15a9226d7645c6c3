"""Simulated annealing of which pumps are on, on a linear model that the simulator keeps correcting.

In each turn, a walk takes some moves on the model, and the simulator runs the schedule that it ends at. That is taken
unless it is much worse than the model said: the surrogate transitions of Liu (2001). Turns grow longer while the model
is right. Where it is poor, as while tanks fill and controls trip, each has one move, which the model only screens.

A schedule may miss limits on the way. Each limit has a weight, which rises while it is missed.
"""

import math
from collections.abc import Iterator

import numpy as np

from qahc_baselines.planning.effects import effects_of, free_steps
from qahc_baselines.planning.problem import Figures, Problem
from qahc_baselines.planning.scorekeeper import Scorekeeper
from qahc_baselines.planning.spells import within_limits
from qahc_baselines.planning.stations import Ways
from qahc_baselines.planning.walk import Walker

# The first temperature is a share of the pumps' mean cost for a step, and the last of their median.
_HOT, _COLD = 0.25, 0.03
_LEAST_LUMP = 0.02  # of a pump's usual share of a step's cost, for where energy is free
_FIRST_MISSES, _LAST_MISSES = 0.2, 0.07  # the share of the turns in which each limit should be missed
_STIFFENING = 12.0  # the logarithm of the factor on the weight of a limit that is missed throughout
_PER_ROUND, _PER_TURN = 0.2, 0.3  # the most of it for each try of every step of a pump, and for one turn
_LONG = 0.05  # of the budget: after a limit has been missed for so long, its weight rises twice as fast
_PATIENCE, _URGENCY = 0.5, 4.0  # past this share of the budget, weights rise so much faster until a schedule is legal
_LEAST_STIFFNESS, _MOST_STIFFNESS = 0.1, 1e4
_MOST_MOVES = 1000  # in a turn
_LONGER, _SHORTER = 1.25, 0.7  # the factors on the moves of a turn, after one that was taken and one that was not
_FEW_GROUPS = 5  # among more, some district's error would refuse every long turn. So the next turn mends it instead
_MODELLING_SHARE = 0.25  # of the work
_WALKING_RUNS = 3  # a walk may take as long as so many runs of the simulator
TURN_WORK = 12000  # in solves for one link, beside the walk and the simulator


class Annealing:
    """From one cooling to the next, it keeps what it has learnt of the limits. Their problems must have the same."""

    def __init__(self, ways: Ways, generator: np.random.Generator) -> None:
        self._ways, self._generator = ways, generator
        self._stiffness = np.ones(1)  # by limit: the factor on its usual weight
        self._was_missed = np.zeros(1, bool)  # only those limits are modelled
        self._missed_for = np.zeros(1)  # the share of the budget for which it has been without a break
        self._moves = 4.0
        self._leniency = max((ways.groups.max() + 1) / _FEW_GROUPS, 1.0) ** 2

    def cool(
        self, problem: Problem, judge: Problem, actions: np.ndarray, budget: float, span: tuple[float, float] = (0, 1)
    ) -> Iterator[np.ndarray]:
        """Yields the best schedule after each turn. `span` is the part of the way from hot to cold that it takes."""
        actions = self._ways.switched(actions, within_limits(problem.switching, problem.is_on(actions)))
        began, keeper = problem.spent, Scorekeeper(problem, judge, actions)
        figures = keeper.figures(actions)
        walk_work = _WALKING_RUNS * ((problem.spent - began) * problem.step_work + TURN_WORK)
        modelled, model_due = None, 0.0  # so the first turn makes a model
        done = 0.0
        while done < 1:
            if keeper.judge(actions):
                figures = keeper.figures(actions)
            self._was_missed = self._was_missed | (figures.missed > 0)
            if problem.spent >= model_due and modelled is not actions:
                before, modelled = problem.spent, actions
                walker, hot, cold = self._model(problem, actions, figures)
                model_due = before + (problem.spent - before) / _MODELLING_SHARE
            cooled = span[0] + done * (span[1] - span[0])
            temperature = hot * (cold / hot) ** cooled
            actions, figures = self._turn(problem, keeper, walker, actions, figures, temperature, walk_work)
            last, done = done, min((problem.spent - began) / budget, 1.0)
            if done > _PATIENCE and not keeper.has_found_legal:
                self._stiffen(figures, _URGENCY * (done - last), walker.rounds, allowed=0.0)
            else:
                allowed = _FIRST_MISSES * (_LAST_MISSES / _FIRST_MISSES) ** cooled
                self._stiffen(figures, done - last, walker.rounds, allowed)
            yield keeper.best.actions
        yield keeper.final_best().actions

    def _stiffen(self, figures: Figures, share: float, rounds: float, allowed: float) -> None:
        """After a turn that took this share of the budget. A limit may be missed in the `allowed` share of turns."""
        too_often = ((figures.missed > 0) - allowed) * self._was_missed
        self._missed_for = np.where(too_often > 0, self._missed_for + share, 0.0)
        rates = np.minimum(_STIFFENING * share * (1 + self._missed_for / _LONG), min(_PER_ROUND * rounds, _PER_TURN))
        factors = np.exp(rates * too_often)
        self._stiffness = np.clip(self._stiffness * factors, _LEAST_STIFFNESS, _MOST_STIFFNESS)

    def _model(self, problem: Problem, actions: np.ndarray, figures: Figures) -> tuple[Walker, float, float]:
        """A walker on a new model, and its first and last temperatures."""
        ways, generator = self._ways, self._generator
        free = free_steps(problem, ways.count, generator)
        effects = effects_of(problem, actions, ways.variants(actions, free), free, figures.slacks, self._was_missed)
        least = _LEAST_LUMP * problem.day_cost / problem.switching.packed.day / len(ways.entries)
        lumps = ways.lumps(effects.costs).clip(min=least)
        return Walker(effects, ways, problem.switching, generator), _HOT * lumps.mean(), _COLD * np.median(lumps)

    def _turn(
        self,
        problem: Problem,
        keeper: Scorekeeper,
        walker: Walker,
        actions: np.ndarray,
        figures: Figures,
        temperature: float,
        walk_work: float,
    ) -> tuple[np.ndarray, Figures]:
        on, weights = problem.is_on(actions), self._stiffness * problem.usual_weights
        walker.place(on, figures, weights)
        walked = walker.walk(temperature, round(self._moves), walk_work, keeper.cost_to_beat - 1e-9 * problem.day_cost)
        problem.spent += (walked.work + TURN_WORK) / problem.step_work
        if (walked.on == on).all():
            return actions, figures
        moved = self._ways.switched(actions, walked.on)
        found = keeper.figures(moved)
        self._was_missed = self._was_missed | (found.missed > 0)
        rise = found.cost - figures.cost + (found.missed - figures.missed) @ weights
        tolerance = self._leniency * temperature * math.sqrt(self._moves) * self._generator.exponential()
        is_taken = rise - max(walked.rise, 0) <= tolerance
        self._moves = min(max(self._moves * (_LONGER if is_taken else _SHORTER), 1), _MOST_MOVES)
        return (moved, found) if is_taken else (actions, figures)
