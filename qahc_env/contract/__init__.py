"""What a task is made of, as named tables: its actuators, its observations, the terms of its score and its figures.

Each row is declared once, as a kernel under a decorator. The scenario's keys, the names of entries, `info` and the
compiled step are all derived from these tables.
"""
