"""The one way in for the arrays that make an arm, from Python and from files alike.

`labelled` turns what users hold into an array with labels, `axes` lists the ways to read its
shape, `layouts` chooses among them, and `laws` checks the numbers.
"""

from lipjax.checks.laws import ACTIONS, RowError, check_initial, check_rows
from lipjax.checks.values import as_floats, check_distinct

__all__ = ["ACTIONS", "RowError", "as_floats", "check_distinct", "check_initial", "check_rows"]
