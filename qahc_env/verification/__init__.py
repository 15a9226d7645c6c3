"""Our simulator beside EPANET, on a file or on an episode."""

from qahc_env.verification.verdict import Tolerances, Verdict, tolerances_for
from qahc_env.verification.verify import verify_file, verify_operation

__all__ = ["Tolerances", "Verdict", "tolerances_for", "verify_file", "verify_operation"]
