"""All the case studies, in the paper's order."""

from collections.abc import Callable

from qahc_cli.paper import cases, control, controllability
from qahc_cli.paper.runs import play_both
from qahc_cli.paper.verdicts import Findings

_OF_CONTROLLABILITY = (
    controllability.rank_against_velocity,
    controllability.three_node_day,
    controllability.net1_settings,
)
_OF_CONTROL = {
    "Three-node": (cases.three_node_cases, control.three_node_control),
    "Net1": (cases.net1_cases, control.net1_control),
    "Richmond": (cases.richmond_cases, control.richmond_control),
}


def all_findings(report: Callable[[int, int], None]) -> Findings:
    total, played = len(_OF_CONTROLLABILITY) + len(_OF_CONTROL), {}
    for done, study in enumerate(_OF_CONTROLLABILITY):
        report(done, total)
        yield from study()
    for done, (network, (make_cases, compare)) in enumerate(_OF_CONTROL.items(), len(_OF_CONTROLLABILITY)):
        report(done, total)
        played[network] = {name: play_both(case) for name, case in make_cases().items()}
        yield from compare(played[network])
    report(total, total)
    yield from control.solve_times(played)
