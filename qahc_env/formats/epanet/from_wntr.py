"""Take a network from a wntr `WaterNetworkModel`."""

import copy
import tempfile
import warnings
from pathlib import Path
from typing import Any

from qahc_env.errors import InputError
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.files import read_text


def wntr_text(model: Any) -> InpText:
    """The model as wntr writes it for EPANET. Line numbers in errors are those of `wntr.network.write_inpfile`."""
    if not any(kind.__name__ == "WaterNetworkModel" for kind in type(model).__mro__):
        kinds = "the path of an .inp file or a wntr WaterNetworkModel"
        raise InputError(f"A network is {kinds}, not {type(model).__name__}")
    from wntr.network import write_inpfile

    name = f"wntr model {Path(model.name).name}" if model.name else "wntr model"
    for node_id, node in model.nodes():
        if node.leak:
            raise InputError(f"{name}: the leak at node {node_id} exists only in wntr's own simulator: use an emitter")
    with tempfile.TemporaryDirectory(prefix="qahc-") as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = Path(scratch, "network.inp")
        try:
            write_inpfile(copy.deepcopy(model), str(path))  # writing changes the model that it is given
        except Exception as error:
            raise InputError(f"{name}: wntr cannot write it as an .inp file: {error!r}") from None
        written = read_text(path)
    # wntr writes the orders as whole numbers. A later line replaces an earlier one.
    reaction = model.options.reaction
    orders = f"[REACTIONS]\nORDER BULK {reaction.bulk_order}\nORDER TANK {reaction.tank_order}\n"
    return InpText(name, written.replace("\n[END]", f"\n{orders}[END]"))
