"""Set the chemistry of files beside EPANET, and write the errors into docs/accuracy.md."""

import sys

from qahc_env.formats.epanet.library import package_folder
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.files import read_text
from qahc_env.verification import verify_file
from studies.manual import markdown_table, rewrite

NET1 = package_folder("epyt") / "networks" / "asce-tf-wdst" / "Net1.inp"
HOURS = 72
_AGE = "\n[OPTIONS]\nQUALITY AGE"
_MODELS = {"2COMP, 20 % inlet zone": "2COMP 0.2", "FIFO": "FIFO", "LIFO": "LIFO"}
CHEMISTRIES = {
    **{title: f"[MIXING]\n2 {model}" for title, model in _MODELS.items()},
    **{f"Order {order}": f"[REACTIONS]\nORDER BULK {order}\nORDER TANK {order}" for order in (0, 0.5, 2, 3)},
    "Limiting potential 0.6 mg/L": "[REACTIONS]\nLIMITING POTENTIAL 0.6",
    "Michaelis-Menten, 4 mg/L": "[REACTIONS]\nORDER BULK -1\nORDER TANK -1\nLIMITING POTENTIAL 4",
    "Wall order 0, 5 mg/ft2 a day": "[REACTIONS]\nORDER WALL 0\nGLOBAL WALL -5",
    **{f"Age, {title}": f"[MIXING]\n2 {model}{_AGE}" for title, model in ({"mixed": "MIXED"} | _MODELS).items()},
}


def chemistry_table() -> str:
    net1, rows = read_text(NET1), []
    for title, lines in CHEMISTRIES.items():
        print(title, file=sys.stderr)
        text = InpText("Net1.inp", net1.replace("[END]", f"{lines}\n[END]"))
        verdict = verify_file(text, HOURS)
        key, unit = ("age_mean_h", "h") if verdict.epanet.age else ("chlorine_mean_mg_l", "mg/L")
        rows.append([title, f"{verdict.errors[key]:.4f} {unit}"])
    return markdown_table([f"Net1 for {HOURS} h, with", "Mean error"], rows)


if __name__ == "__main__":
    rewrite("docs/accuracy.md", chemistry=chemistry_table())
