"""Turns documents' metadata into rows of the SQLite table `fields`, and evaluates metadata filters on that table.

A *field* is one name and value in a document's metadata, and a document's *number* is its primary key. A *filter* is a
dict of conditions on fields, such as `{"year": {"$gte": 2024}}`. The `_schema` module inserts the rows, and the
`_database` module runs filters through `Selector`. Each comparison in a filter is one small SQL query, and NumPy
combines the results, so no filter can exceed SQLite's limits on the size of a statement.
"""

import json
import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, reduce
from typing import Any

import numpy as np

# A value as the table holds it: `(value, digits)`. An integer outside the signed 64-bit range has a float approximation
# as `value`, and its exact decimal string as `digits`. For every other value, `digits` is None.
Stored = tuple[Any, str | None]
# A function `(name, test, operand)` that gives `(document number, value, digits)` for each row of the table that has
# this field name and passes the test. The test is an SQL condition whose one parameter is the operand.
FieldReader = Callable[[str, str, Any], Iterable[tuple[int, Any, str | None]]]

# For each operator, the SQL test that finds candidates, and the exact test that Python applies to them. The SQL tests
# use `>=` and `<=` even for `$gt` and `$lt`, because two different huge integers may have the same approximation.
COMPARISONS: dict[str, tuple[str, Callable[[Any, Any], bool]]] = {
    "$eq": ("value IS ?", operator.eq),
    "$gt": ("value >= ?", operator.gt),
    "$gte": ("value >= ?", operator.ge),
    "$lt": ("value <= ?", operator.lt),
    "$lte": ("value <= ?", operator.le),
}
NEGATIONS = {"$ne": "$eq", "$neq": "$eq", "$nin": "$in"}
OPERATORS = ", ".join([*COMPARISONS, "$in", "$exists", *NEGATIONS])


def plain(value: Any) -> Any:
    """Converts a NumPy value to a Python one, as the `default` of `json.dumps`. Other types raise ValueError."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise ValueError(f"metadata must be JSON, and a {type(value).__name__} is not")


def stored(value: Any) -> Stored:
    """Returns `value` as the table of fields holds it. A list, a mapping or NaN becomes its JSON, as bytes."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int) and not -(1 << 63) <= value < 1 << 63:
        return float(max(-sys.float_info.max, min(value, sys.float_info.max))), str(value)
    if value is None or isinstance(value, str | int) or isinstance(value, float) and not math.isnan(value):
        return value, None
    return json.dumps(value, sort_keys=True, default=plain).encode(), None


def field_rows(metadata: Mapping[str, Any]) -> Iterator[tuple[str, int, Any, str | None]]:
    """Yields `(name, position, value, digits)` for each field of one document's metadata.

    The field's whole value has the position 0. If it is a list, each item also gets a row, at the positions from 1, so
    that a filter can match any item.
    """
    for name, value in metadata.items():
        is_list = isinstance(value, list | tuple) or isinstance(value, np.ndarray) and value.ndim > 0
        for position, item in enumerate([value, *value] if is_list else [value]):
            yield name, position, *stored(item)


def listed(operator_name: str, values: Any) -> list[Any]:
    if not isinstance(values, list | tuple | set | frozenset | range | np.ndarray):
        raise ValueError(f"{operator_name} takes a list, but has {values!r}")
    return list(values)


def union(parts: Iterable[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate([np.empty(0, np.int64), *parts]))


class Selector:
    """Finds the documents that pass a filter. Each method returns a sorted array of their numbers.

    `all_numbers` gives the numbers of all the documents to consider, which a negation needs.
    """

    def __init__(self, all_numbers: Callable[[], np.ndarray], read_fields: FieldReader) -> None:
        self._all_numbers, self._read_fields = cache(all_numbers), read_fields
        # The result of each comparison is cached, since a long `$or` tends to repeat them.
        self._compared: dict[tuple[str, str, Stored], np.ndarray] = {}

    def passing(self, filter: Any) -> np.ndarray:
        if not isinstance(filter, Mapping):
            raise ValueError(f"a filter must be a dict, but is {filter!r}")
        return self._intersection([self._entry(name, wanted) for name, wanted in filter.items()])

    def _intersection(self, parts: list[np.ndarray]) -> np.ndarray:
        return reduce(lambda a, b: np.intersect1d(a, b, assume_unique=True), parts) if parts else self._all_numbers()

    def _complement(self, numbers: np.ndarray) -> np.ndarray:
        return np.setdiff1d(self._all_numbers(), numbers, assume_unique=True)

    def _entry(self, name: Any, wanted: Any) -> np.ndarray:
        """Evaluates one item of a filter's dict: `$and`, `$or` or `$not`, or a field's name and what it must match."""
        if name in ("$and", "$or"):
            parts = [self.passing(part) for part in listed(name, wanted)]
            return self._intersection(parts) if name == "$and" else union(parts)
        if name == "$not":
            return self._complement(self.passing(wanted))
        if not isinstance(name, str) or name.startswith("$"):
            raise ValueError(f"a filter has the names of fields, $and, $or and $not, but this has {name!r}")
        if isinstance(wanted, Mapping) and wanted:
            return self._intersection([self._condition(name, *condition) for condition in wanted.items()])
        return self._condition(name, "$in" if isinstance(wanted, list | tuple | set) else "$eq", wanted)

    def _condition(self, name: str, operator_name: str, value: Any) -> np.ndarray:
        if operator_name in NEGATIONS:
            return self._complement(self._condition(name, NEGATIONS[operator_name], value))
        if operator_name == "$in":
            return union(self._condition(name, "$eq", item) for item in listed(operator_name, value))
        if operator_name == "$exists":
            having = np.unique(np.array([row[0] for row in self._read_fields(name, "position = ?", 0)], np.int64))
            return having if value else self._complement(having)
        if operator_name not in COMPARISONS:
            raise ValueError(f"there is no operator {operator_name!r} for the field {name!r}; choose from {OPERATORS}")
        if operator_name != "$eq" and not isinstance(stored(value)[0], str | int | float):
            raise ValueError(f"{operator_name} takes a number or text, but has {value!r}")
        if (key := (name, operator_name, stored(value))) not in self._compared:
            self._compared[key] = self._compare(*key)
        return self._compared[key]

    def _compare(self, name: str, operator_name: str, operand: Stored) -> np.ndarray:
        narrowing, holds = COMPARISONS[operator_name]
        wanted = int(operand[1]) if operand[1] else operand[0]
        # SQLite orders all text above all numbers, but a filter must not match text with a number, or the reverse.
        kind = int | float if isinstance(wanted, int | float) else type(wanted)
        numbers = [
            number
            for number, value, digits in self._read_fields(name, narrowing, operand[0])
            if isinstance(value, kind) and holds(int(digits) if digits else value, wanted)
        ]
        return np.unique(np.array(numbers, np.int64))
