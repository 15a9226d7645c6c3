from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import Packed


class Doser(Packed):
    x: int


@kernel
def plan_doses(a, b, c, d, e, f, g, h, i):
    pass
