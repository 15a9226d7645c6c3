"""What the text of [RULES] says that EPANET's getters hide."""

from collections.abc import Iterator

from qahc_env.formats.epanet.lines import InpLine, in_sections
from qahc_env.formats.epanet.text import InpText

_EQUALITIES = ("=", "==", "<>", "IS", "NOT")
_RELATIONS = (*_EQUALITIES, "<", ">", "<=", ">=", "BELOW", "ABOVE")
_STATUSES = ("OPEN", "CLOSED", "ACTIVE")


def check_premises(text: InpText) -> None:
    """EPANET reads `=>` as `=`, and takes a status that is compared with a number as never true."""
    without_setting = {line.word(0) for line in in_sections(text.lines, "PIPES")}
    without_setting |= {line.word(0) for line in in_sections(text.lines, "VALVES") if line.says(4, "GPV")}
    for line in (line for line, is_premise in _clauses(text) if is_premise):
        at = 3 if line.says(1, "SYST") else 4
        relation, has_status = line.word(at).upper(), line.says(len(line.fields) - 1, *_STATUSES)
        if relation not in _RELATIONS:
            raise text.error(line, f"{line.word(at)} is no relation. Write one of =, <>, <, >, <= and >=")
        if line.says(3, "SETT") and line.word(2) in without_setting and not has_status:
            raise text.error(line, f"{line.word(2)} is a pipe or a GPV, which has a STATUS but no SETTING")
        if has_status and not line.says(1, "LINK", "PIPE", "PUMP", "VALV"):
            raise text.error(line, f"only a link has a status, so {line.fields[-1]} must be a number")
        if (has_status or line.says(3, "STATUS")) and not (has_status and relation in _EQUALITIES):
            raise text.error(line, "a status is tested with IS or NOT, against OPEN, CLOSED or ACTIVE")


def idle_actions(text: InpText) -> list[str]:
    """A notice for each action that sets a status of ACTIVE, which does nothing in EPANET."""
    return [
        f"Line {line.number}: this action is left out. In EPANET it does nothing but outrank other actions on the "
        "link. To make a valve ACTIVE, give it a SETTING."
        for line, is_premise in _clauses(text)
        if not is_premise and line.says(5, "ACTIVE")
    ]


def _clauses(text: InpText) -> Iterator[tuple[InpLine, bool]]:
    """Each line, and whether it is a premise."""
    is_premise = False
    for line in in_sections(text.lines, "RULES"):
        if not line.says(0, "AND", "OR"):
            is_premise = line.says(0, "IF")
        yield line, is_premise
