"""Building an ONNX graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from isocal.formats.errors import import_extra
from isocal.formats.tensor_names import OWN_PREFIX

# Old enough for the runtimes that are deployed, and they have all that is needed in float64.
_OPSET = 13
_ML_DOMAIN, _ML_OPSET = "ai.onnx.ml", 2
_IR_VERSION = 7


class Graph:
    """Collects inputs, nodes and constants, and names their values.

    Inside, tensors are flat and numbers are float64. With `float32`, the inputs and the output
    have the shape (n, 1) instead, and their numbers are float32.
    """

    def __init__(self, *, float32: bool) -> None:
        self._onnx = import_extra("onnx", "onnx", "Exporting ONNX")
        self._types = self._onnx.TensorProto
        self._float32 = float32
        self._inputs: list[Any] = []
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def numbers(self, name: str) -> str:
        """Add an input."""
        if not self._float32:
            return self._input(name, self._types.DOUBLE)
        return self.op("Cast", self._input(name, self._types.FLOAT), to=self._types.DOUBLE)

    def slots(self, name: str, names: Sequence[str]) -> str:
        """Add an input of text. Return each row's place in `names`, or else their count."""
        texts = self._input(name, self._types.STRING)
        # Runtimes refuse an encoder with no keys. No name is empty.
        keys = [each.encode() for each in (*names, "")]
        mapping = {"keys_strings": keys, "values_int64s": range(len(keys))}
        return self.op(
            "LabelEncoder", texts, domain=_ML_DOMAIN, default_int64=len(names), **mapping
        )

    def constant(self, value: ArrayLike) -> str:
        name = f"{OWN_PREFIX}constant_{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(np.asarray(value), name))
        return name

    def op(self, kind: str, *inputs: str | float, **attributes: Any) -> str:
        """An input is a value's name, or a number."""
        names = [each if isinstance(each, str) else self.constant(each) for each in inputs]
        name = f"{OWN_PREFIX}{kind.lower()}_{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(kind, names, [name], **attributes))
        return name

    def take(self, values: ArrayLike, places: str) -> str:
        return self.op("Gather", self.constant(values), places)

    def at_least(self, value: str, low: float) -> str:
        return self.op("Where", self.op("Less", value, low), low, value)

    def clip(self, value: str, low: float, high: float) -> str:
        """Unlike Clip, this passes NaN on in every runtime."""
        value = self.at_least(value, low)
        return self.op("Where", self.op("Less", high, value), high, value)

    def serialize(self, result: str, note: str) -> bytes:
        helper, kind = self._onnx.helper, self._types.DOUBLE
        if self._float32:
            kind = self._types.FLOAT
            result = self.op("Unsqueeze", self.op("Cast", result, to=kind), self.constant([1]))
        nodes = [*self._nodes, helper.make_node("Identity", [result], ["prediction"])]
        used = {name for node in nodes for name in node.input}
        constants = [constant for constant in self._constants if constant.name in used]
        outputs = [self._described("prediction", kind)]
        opsets = [helper.make_opsetid("", _OPSET)]
        if any(node.domain == _ML_DOMAIN for node in nodes):
            opsets.append(helper.make_opsetid(_ML_DOMAIN, _ML_OPSET))
        model = helper.make_model(
            helper.make_graph(nodes, "curve", self._inputs, outputs, constants),
            opset_imports=opsets,
            ir_version=_IR_VERSION,
            producer_name="isocal",
            doc_string=note,
        )
        return bytes(model.SerializeToString())

    def _input(self, name: str, kind: int) -> str:
        self._inputs.append(self._described(name, kind))
        return self.op("Squeeze", name, self.constant([1])) if self._float32 else name

    def _described(self, name: str, kind: int) -> Any:
        shape = ["rows", 1] if self._float32 else ["rows"]
        return self._onnx.helper.make_tensor_value_info(name, kind, shape)
