"""The trained model as a file."""

from pathlib import Path

from ..io.output.tensor_file import TensorFile
from .field import Field

# Where each kind of file keeps the model's tensors.
_PREFIX = {"model": "", "checkpoint": "state.field."}


def model_file(field: Field) -> TensorFile:
    return TensorFile("model", {"field": field.description()}, field.state_dict())


def load_field(path: Path) -> Field:
    """The model in a model file, or as far as a checkpoint has trained it."""
    stored = TensorFile.read(path, "model", "checkpoint")
    field = Field.from_description(stored.content["field"])
    field.load_state_dict(stored.under(_PREFIX[stored.kind]))
    return field
