"""A trained policy as a NumPy archive: one JSON text that says what it is, and the arrays that the text points to."""

import dataclasses
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jkengine._errors import InputError
from jkengine.problems.algebraic.linear import LinearEntries
from jkengine.problems.multistage.chain import Chain
from jkengine.problems.multistage.trainer import Solvers
from jkengine.sampling import transforms
from jkengine.sampling.laws import Law
from jkengine.solvers.lp.program import RandomEntries, TwoStageProgram
from jkengine.solvers.multistage.stage import Cuts

FORMAT = 1
_TRANSFORMS = (transforms.Affine, transforms.Exponentiated, transforms.Lookup, transforms.Stacked, transforms.Stretched)
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (*_TRANSFORMS, TwoStageProgram, RandomEntries, LinearEntries)}


class _IsCode(Exception):
    """What cannot be stored as numbers."""


def _encoded(value: Any, arrays: dict[str, Any]) -> Any:
    if sparse.issparse(value):
        return {"matrix": _encoded((*sparse.find(value), *value.shape), arrays)}
    if isinstance(value, np.ndarray | np.generic):
        arrays[name := str(len(arrays))] = value
        return {"array": name}
    if _KINDS.get(type(value).__name__) is type(value):
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        return {"kind": type(value).__name__, **_encoded(fields, arrays)}
    if isinstance(value, dict):
        return {"fields": {name: _encoded(part, arrays) for name, part in value.items()}}
    if type(value) in (list, tuple):
        return [_encoded(part, arrays) for part in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise _IsCode


def _decoded(value: Any, arrays: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(_decoded(part, arrays) for part in value) if isinstance(value, list) else value
    if "matrix" in value:
        rows, columns, entries, *shape = _decoded(value["matrix"], arrays)
        return sparse.csc_array((entries, (rows, columns)), shape=tuple(shape))
    if "array" in value:
        return arrays[value["array"]]
    fields = {name: _decoded(part, arrays) for name, part in value["fields"].items()}
    return _KINDS[value["kind"]](**fields) if "kind" in value else fields


def _cut_units(chain: Chain, t: int) -> Any:
    """The file's cuts are in the user's units, so that another release may scale them in its own way."""
    future = chain.cost * chain.future_unit
    return future / np.r_[chain.units[t][chain.links[t]], future, 1.0]


def content_of(trained: Solvers) -> bytes:
    chain, arrays, stages = trained.chain, dict[str, Any](), []

    def unless_code(value: Any) -> Any:
        try:
            return _encoded(value, arrays)
        except _IsCode:
            return None

    for t, (program, law, cuts) in enumerate(zip(chain.given, chain.laws, trained.cuts, strict=True)):
        assert cuts is not None
        stage = {
            "program": dataclasses.replace(program, with_entries=None),
            "links": chain.links[t],
            "names": chain.names[t],
        }
        stage |= {"sizes": chain.sizes[t], "cuts": cuts.rows * _cut_units(chain, t), "reasons": cuts.reasons}
        stages.append(_encoded(stage | {"outcomes": chain.outcome_names(t)}, arrays))
        stages[-1]["fields"] |= {
            "entries": unless_code(program.with_entries),
            "law": law and unless_code(law.transform),
        }
    text = json.dumps({"jkengine policy": FORMAT, "sense": chain.sense, "discount": chain.discount, "stages": stages})
    np.savez_compressed(file := io.BytesIO(), contents=np.frombuffer(text.encode(), np.uint8), **arrays)
    return file.getvalue()


def read(path: Path, chain: Chain | None) -> Solvers:
    """With the chain of a problem, if one was given."""
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as arrays:
            contents = json.loads(arrays["contents"].tobytes())
            is_later = contents["jkengine policy"] > FORMAT
            stages = [] if is_later else [_decoded(stage, arrays) for stage in contents["stages"]]
        stored = None if is_later else _chain_of(stages, contents)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, KeyError, TypeError, IndexError, EOFError, zipfile.BadZipFile, zipfile.zlib.error):  # type: ignore[attr-defined]
        raise InputError(f"{path} is no saved policy, or is damaged.") from None
    if stored is None:
        raise InputError(f"{path} was saved by a later release of jkengine. Upgrade to read it.")
    if chain is None and any(one.parameter_names and one.with_entries is None for one in stored.given):
        raise InputError(f"A model behind {path} is not linear in its random parameters. Pass its problem too.")
    if chain is not None and (
        tuple(chain.names) != tuple(stored.names) or not all(map(np.array_equal, chain.links, stored.links))
    ):
        raise InputError(f"{path} holds a policy for other stages or variables than this problem has.")
    chain = chain or stored
    return Solvers(chain, [Cuts(one["cuts"] / _cut_units(chain, t), one["reasons"]) for t, one in enumerate(stages)])


def _chain_of(stages: list[dict[str, Any]], contents: dict[str, Any]) -> Chain:
    given = [dataclasses.replace(one["program"], with_entries=one["entries"]) for one in stages]
    laws = [one["law"] and Law("Stored", len(one["outcomes"]), one["law"]) for one in stages]
    for law, one in zip(laws, stages, strict=True):
        if one["cuts"].shape != (len(one["reasons"]), len(one["links"]) + 2):
            raise ValueError
        if law is not None:
            law.labels = one["outcomes"]
    links, names, sizes = ([one[field] for one in stages] for field in ("links", "names", "sizes"))
    return Chain(given, links, names, sizes, laws, contents["discount"], contents["sense"])
