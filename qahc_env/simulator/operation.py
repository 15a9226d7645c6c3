"""`Operation` is defined below the .inp writer, which takes one."""

from qahc_env.operation import Operation

__all__ = ["Operation"]
