"""What a field's tensor is called, in an ONNX export and in the Open Inference Protocol."""

_PREFIX = "fields."
OWN_PREFIX = "_"  # Begins the names of the values inside an ONNX graph.
RESERVED = frozenset({"score", "scores", "segment", "segments", "prediction"})


def tensor_of(field: str) -> str:
    """The field's own name, unless that could mean something else."""
    is_ambiguous = field in RESERVED or field.startswith((_PREFIX, OWN_PREFIX))
    return _PREFIX + field if is_ambiguous else field


def field_of(tensor: str) -> str:
    return tensor.removeprefix(_PREFIX)
