"""`qahc simulate`"""

import math
from pathlib import Path
from typing import Annotated

import typer

from qahc_cli import options, output
from qahc_cli.traces import trace_json, write_csv
from qahc_env.formats.files import refuse_to_replace


def simulate(
    file: Annotated[Path, typer.Argument(metavar="F.inp")],
    hours: Annotated[int | None, typer.Option(min=1, help="By default the file's duration, or else 24.")] = None,
    csv: options.Csv = None,
    json: options.Json = False,
) -> None:
    """Run a file as it is written, on our solver."""
    import numpy as np

    from qahc_env.errors import InputError
    from qahc_env.formats.epanet.read import read_network
    from qahc_env.network import HOUR
    from qahc_env.physics import as_written
    from qahc_env.physics.run import NetworkRun
    from qahc_env.physics.trace import WILD_PRESSURE
    from qahc_env.scenario.load import is_network_file

    if not is_network_file(str(file)):
        raise InputError(f"{file}: simulate takes an .inp. Play a task or a scenario file with qahc run")
    if csv:
        refuse_to_replace(csv, [file])
    network = as_written.with_default_chlorine(read_network(file))
    for notice in network.notices:
        output.say(f"note: {file}: {notice}")
    hours = hours or math.ceil(network.options.duration / HOUR) or 24
    trace = as_written.simulate(network, hours)
    if trace.unconverged:
        output.say(f"note: {file}: {trace.unconverged} hydraulic solutions did not converge, so check with qahc verify")
    if trace.suctions:
        worst = min(trace.suctions)
        output.say(
            f"note: {file}: negative pressure in {len(trace.suctions)} of {hours} hours, down to {worst.pressure:.1f} "
            f"m at node {worst.node} in hour {worst.hour} ({worst.hour}:00 to {worst.hour + 1}:00 from the start). "
            "The file's demand model counts that water as served. Set Demand Model PDA to see what would arrive."
        )
    if trace.wild_nodes:
        output.say(
            f"note: {file}: the pressure passes {WILD_PRESSURE:,.0f} m at {len(trace.wild_nodes)} node(s), such as "
            f"{min(trace.wild_nodes)}. An inflow or a constant-power pump has nowhere to send its water, and is cut."
        )
    series = trace_json(trace, *NetworkRun(network).pressures_and_flows(hours)) if json or csv else {}
    if csv:
        write_csv(csv, series)
    if json:
        output.print_json(series)
        return
    output.print_lines(
        f"{file}, {hours} h: {trace.energy_kwh:,.1f} kWh at a cost of {trace.energy_cost:,.2f}; "
        f"{trace.served:.1%} of demand served and {trace.compliance:.1%} compliant."
    )
    if trace.idle_kwh:
        idling = f"{trace.idle_kwh:,.1f} kWh more, for {trace.idle_cost:,.2f}"
        output.print_lines(f"Idling pumps draw {idling}. EPANET leaves that out.")
    if trace.age:
        hour, node = np.unravel_index(np.argmax(trace.age), np.shape(trace.age))
        place = f"at node {network.node_ids[node]} at hour {hour}"
        output.print_lines(f"The highest water age is {trace.age[hour][node]:.1f} h, {place}.")
    rows = []
    for name, node, level in zip(network.tank_ids, network.tanks.node, np.transpose(trace.levels), strict=True):
        figures = level[0], min(level), max(level), level[-1], trace.chlorine[-1][node]
        rows.append([name, *(f"{figure:.2f}" for figure in figures)])
    output.print_table(["Tank", "Start m", "Lowest m", "Highest m", "End m", "End mg/L"], rows)
