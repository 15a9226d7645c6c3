"""What a network's water does beyond first-order decay of chlorine in completely mixed tanks."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MIXED, TWO_COMPARTMENTS, FIRST_IN_FIRST_OUT, LAST_IN_FIRST_OUT = range(4)  # as EPANET numbers them
MIXING_NAMES = ("MIXED", "2COMP", "FIFO", "LIFO")
MICHAELIS_MENTEN = -1.0  # in place of an order
FIRST_ORDER_LAWS = {"bulk_order": 1.0, "tank_order": 1.0, "wall_order": 1.0, "limiting_potential": 0.0}


class TankMixing(NamedTuple):
    model: int = MIXED
    inlet_share: float = 1.0  # of the full tank's volume, in the first of two compartments


@dataclass(frozen=True, eq=False)
class Byproducts:
    """Chlorine C reacts with organic matter R at `rate` x C x R, which makes trihalomethanes (THM)."""

    rate: float  # L/(mg s)
    organic_yield: float  # mg of organic matter used for each mg of chlorine
    thm_yield: float  # ug of THM made for each mg of chlorine
    organic_matter: np.ndarray  # mg/L by node, at the start. A reservoir keeps its own
    thm: np.ndarray  # ug/L, likewise
    inflow_organic_matter: np.ndarray  # by node, in the water of a negative demand
    inflow_thm: np.ndarray
    thm_limit: float  # ug/L


@dataclass(frozen=True, eq=False)
class Chemistry:
    """The orders give their units to the network's rates of decay, which are positive where chlorine is lost.

    A bulk or tank rate of order n is in (mg/L)^(1 - n) per second. A negative order stands for Michaelis and Menten's
    law, whose rate is in mg/L per second. A wall rate of order 0 is in g/m2 per second.
    """

    bulk_order: float = 1.0
    tank_order: float = 1.0
    wall_order: float = 1.0  # or 0
    limiting_potential: float = 0.0  # mg/L
    mixing: tuple[TankMixing, ...] = ()  # by tank; empty where all are completely mixed
    age: np.ndarray | None = None  # hours by node at the start, if age is computed. A reservoir keeps its own
    byproducts: Byproducts | None = None

    @property
    def is_first_order(self) -> bool:
        return all(getattr(self, law) == usual for law, usual in FIRST_ORDER_LAWS.items()) and self.byproducts is None

    def figures(self) -> list[np.ndarray]:
        """All its numbers, as flat arrays. Age and by-products add none unless they are computed."""
        laws = [self.bulk_order, self.tank_order, self.wall_order, self.limiting_potential]
        byproducts = vars(self.byproducts).values() if self.byproducts else ()
        return [np.ravel(values) for values in (laws, self.mixing, () if self.age is None else self.age, *byproducts)]

    def digest(self) -> str:
        """A fingerprint of its figures, which the network's own digest leaves out."""
        return digest_of("", self.figures())


def digest_of(names: str, columns: Iterable[np.ndarray]) -> str:
    """A hash of the names and of the columns' values, rounded to seven significant digits."""
    digest = hashlib.sha256(names.encode())
    for column in columns:  # adding 0.0 turns -0.0 into 0.0
        digest.update((" ".join(f"{value + 0.0:.7g}" for value in column.ravel().tolist()) + ";").encode())
    return digest.hexdigest()[:16]
