"""The keys of scan.toml, a stored format: every later release reads version 1 as this one does."""

import re
import sys
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ..errors import ScanError, suggestion
from ..text import parse_number, read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

VERSION = 1

_AXES = dict.fromkeys(["view", "angle", "theta", "projection"], "view")
_AXES |= {"row": "row", "y": "row", "col": "col", "column": "col", "x": "col"}


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    number = parse_number(value) if isinstance(value, str) else None
    return value if number is None else number


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _word(value: Any) -> Any:
    return re.sub("[ -]", "_", value.strip().lower()) if isinstance(value, str) else value


def _axes(value: Any) -> Any:
    words = re.findall(r"[a-z]+", str(value).lower())
    names = [_AXES.get(word.removesuffix("s"), word) for word in words]
    if sorted(names) not in (["col", "row", "view"], ["col", "view"]):
        raise ValueError(
            'expected "view", "row" and "col" in any order, or for a sinogram no "row"'
        )
    return names


def _number_type(value: Any) -> Any:
    name = str(value).strip().lower()
    name = {"float": "float32", "single": "float32", "double": "float64"}.get(name, name)
    if not re.fullmatch(r"u?int(8|16|32|64)|float(16|32|64)", name):
        raise ValueError("expected a type such as uint8, uint16, int32 or float32")
    return name


def _byte_order(value: Any) -> Any:
    return _word(value).removesuffix("_endian") if isinstance(value, str) else value


Number: TypeAlias = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Length: TypeAlias = Annotated[Number, Field(gt=0)]
Patterns: TypeAlias = Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)]
Span: TypeAlias = Annotated[list[int], Field(min_length=2, max_length=2)]
_LISTED, _ONE_OR_TWO = BeforeValidator(_as_list), Field(min_length=1, max_length=2)


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Steps(_Table):
    start: Number = 0.0
    step: Number | None = None
    stop: Number | None = None
    endpoint: bool = False
    count: Annotated[int, Field(gt=0)] | None = None


class Listing(_Table):
    file: str
    entries: Span | None = None
    column: Annotated[int, Field(ge=0)] | None = None


class _Numbers(_Table):
    values: Annotated[list[Number], Field(min_length=1)]


Angles: TypeAlias = Steps | Listing | list[float]


class Beam(_Table):
    beam: Annotated[Literal["parallel", "fan", "cone", "vector"], BeforeValidator(_word)]
    angles_deg: Any = None
    angles_rad: Any = None
    det_spacing: Annotated[list[Length], _LISTED, _ONE_OR_TWO] | None = None
    det_center: Annotated[list[Number], _LISTED, _ONE_OR_TWO] | None = None
    center_row: Number | None = None
    sod: Length | None = None
    sdd: Length | None = None
    axis_offset: Number | None = None
    pitch: Number = 0.0
    curved: bool = False
    roll_deg: Annotated[Number, Field(ge=-45, le=45)] = 0.0
    vectors: str | list[list[Number]] | None = None
    matrices: str | list[list[Any]] | None = None


class Air(_Table):
    rows: Span | None = None
    cols: Span | None = None


class Raw(_Table):
    shape: Span
    dtype: Annotated[str, BeforeValidator(_number_type)]
    byte_order: Annotated[Literal["little", "big"], BeforeValidator(_byte_order)] = "little"
    header: Annotated[int, Field(ge=0)] = 0
    gap: Annotated[int, Field(ge=0)] = 0

    def numpy_type(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<" if self.byte_order == "little" else ">")


class Data(_Table):
    projections: Patterns
    values: Annotated[Literal["intensity", "line_integrals"], BeforeValidator(_word)] | None = None
    flats: Patterns | None = None
    darks: Patterns | None = None
    mask: Patterns | None = None
    white: Length | None = None
    air: Air | None = None
    raw: Raw | None = None
    axes: Annotated[list[str], BeforeValidator(_axes)] | None = None
    transpose: bool = False
    flip_rows: bool = False
    flip_cols: bool = False
    times: Any = None
    phases: Any = None
    period: Length | None = None


class Description(_Table):
    version: Literal[1] = 1
    geometry: Beam
    data: Data


_Model = TypeVar("_Model", bound=_Table)
_TABLES: dict[str, type[_Table]] = {"geometry": Beam, "data": Data, "air": Air, "raw": Raw}


def read_description(path: Path) -> Description:
    content = _parse(path)
    version = content.get("version", VERSION)
    if isinstance(version, int) and version > VERSION:
        raise ScanError(
            f"{path} is of version {version} and this release reads up to version {VERSION}; "
            "upgrade inrgrad"
        )
    return _checked(Description, content, path)


def checked_angles(value: Any, key: str, path: Path) -> Angles:
    """The form is chosen first, so that a mistake is explained in the terms of that form."""
    value = {"file": value} if isinstance(value, str) else value
    if not isinstance(value, dict):
        return _checked(_Numbers, {"values": value}, path, key).values
    if {*value} & {*Listing.model_fields}:
        return _checked(Listing, value, path, key)
    return _checked(Steps, value, path, key)


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    # In "tiffs\raw_*.tif" TOML would see a carriage return.
    escapes = r"\\\\|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8}|(\\)"
    text = re.sub(escapes, lambda found: "/" if found[1] else found[0], text)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        text = re.sub(r"(?m)(=\s*[-+]?\d+),(\d+(?:[eE][-+]?\d+)?\s*(?:[,}#]|$))", r"\1.\2", text)
        text = re.sub("[“”„]", '"', text)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip()[:80] if at else ""
        raise ScanError(
            f"{path} is not valid TOML: {error}{f' in {line!r}' * bool(line)}; "
            'write key = 1.5, key = [1.5, 2] or key = "text", each key once'
        ) from None


def _checked(model: type[_Model], content: Any, path: Path, prefix: str = "") -> _Model:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, so it is the one to explain.
        fault = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    names = [str(part) for part in fault["loc"] if re.fullmatch(r"[^\[\]]+", str(part))]
    if model is _Numbers:
        names = names[1:]
    key = ".".join(filter(None, [prefix, *names])).removesuffix(".str")
    if fault["type"] == "missing":
        raise ScanError(f"{path} lacks {key}")
    if fault["type"] != "extra_forbidden":
        cause = fault["msg"].removeprefix("Value error, ")
        raise ScanError(
            f"{path}: {key} is {str(fault['input'])[:80]}; {cause[0].lower()}{cause[1:]}"
        )
    allowed = list((_TABLES[names[-2]] if len(names) > 1 else model).model_fields)
    homes = [table for table in ("geometry", "data") if names[-1] in _TABLES[table].model_fields]
    hint = f"; it belongs under [{homes[0]}]" if homes else suggestion(names[-1], allowed)
    raise ScanError(f"{path}: unknown key {key}{hint or '; the keys are ' + ', '.join(allowed)}")
