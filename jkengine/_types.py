"""Type aliases that any layer may use. An array's axes are named in its annotation."""

from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

DecisionVector: TypeAlias = Annotated[Floats, "variables"]
"""As the layers hold it: the user's variables, and then any auxiliary ones."""
ScenarioRows: TypeAlias = Annotated[Floats, "n", "dim"]
ScenarioBatch: TypeAlias = Annotated[Floats, "items", "n", "dim"]
ScenarioValues: TypeAlias = Annotated[Floats, "n"]
ReplicationIds: TypeAlias = Annotated[Ints, "items", "(repetition, replication)"]
LevelRows: TypeAlias = Annotated[Floats, ..., "m", "(Q, H, T)"]

Bounds: TypeAlias = tuple[Any, Any]
"""(lower, upper): each a number, a sequence, or a dict or Series by name."""
Decision: TypeAlias = object
"""As a user gives it: a vector, a dict or Series by name, a solution, or 'equal'."""
Sense: TypeAlias = Literal["min", "max"]

# Python has no type for these.
Array: TypeAlias = Any
"""A NumPy array, a JAX array or SIMD lanes, in code that serves all of them."""
Namespace: TypeAlias = Any
"""The module of functions that goes with an ``Array``."""
Pytree: TypeAlias = Any
"""Arrays in any nest of tuples, lists and dicts."""
Pointer: TypeAlias = Any
"""The address of an array's first entry, inside a Numba kernel."""
