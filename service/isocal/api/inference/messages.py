"""The protocol's JSON objects. Clients add fields of their own, so unknown ones are ignored."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, SkipValidation, model_validator

from isocal.calibration.inputs.categories import MAX_FIELDS

Shape = Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1, max_length=2)]
Output = Literal["prediction", "lower", "upper"]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True)


class TensorParameters(_Strict):
    binary_data_size: int | None = Field(
        None, ge=0, description="In place of `data`: the tensor's bytes after the JSON."
    )


class InputTensor(_Strict):
    name: str = Field(max_length=1000, description="`score`, `segment`, or a field's name.")
    shape: Shape = Field(description="[n] or [n, 1]. One name can stand for every score.")
    datatype: Literal["FP64", "FP32", "BYTES", "INT64", "INT32", "BOOL"] = Field(
        description="FP64 or FP32 for `score`. The others are for `segment` and fields."
    )
    # The checks that the predict route uses are quicker than pydantic's, and name the row.
    data: SkipValidation[list[float | str | bool | list[float | str | bool]] | None] = Field(
        None, description="Flat, or nested like `shape`. An empty name means none."
    )
    parameters: TensorParameters | None = None


class OutputParameters(_Strict):
    binary_data: bool | None = Field(None, description="Overrides `binary_data_output`.")

    @model_validator(mode="before")
    @classmethod
    def _refuse_other_extensions(cls, fields: Any) -> Any:
        """To ignore these would be to answer another question than the one asked."""
        for name in ("classification", "shared_memory_region"):
            if isinstance(fields, dict) and name in fields:
                raise ValueError(f"the parameter {name} is not supported; leave it out")
        return fields


class RequestedOutput(_Strict):
    name: Output
    parameters: OutputParameters | None = None


class InferenceParameters(_Strict):
    binary_data_output: bool = Field(False, description="Send predictions as bytes after the JSON.")
    interval: float | None = Field(
        None, gt=0, lt=1, description="The chance that `lower` and `upper` hold the true rate."
    )


class InferenceRequest(_Strict):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "inputs": [
                        {"name": "score", "shape": [2], "datatype": "FP64", "data": [0.1, 0.3]}
                    ]
                }
            ]
        }
    )

    id: str | None = Field(None, description="Comes back in the response.")
    inputs: list[InputTensor] = Field(min_length=1, max_length=2 + MAX_FIELDS)
    outputs: list[RequestedOutput] | None = Field(None, max_length=3)
    parameters: InferenceParameters | None = None

    @property
    def level(self) -> float | None:
        return self.parameters.interval if self.parameters else None

    @property
    def wanted(self) -> list[RequestedOutput]:
        names: list[Output] = ["prediction", "lower", "upper"] if self.level else ["prediction"]
        return self.outputs or [RequestedOutput(name=name) for name in names]

    def wants_binary(self, output: RequestedOutput) -> bool:
        if output.parameters and output.parameters.binary_data is not None:
            return output.parameters.binary_data
        return self.parameters is not None and self.parameters.binary_data_output


class TensorMetadata(BaseModel):
    name: str
    datatype: str
    shape: list[int]


class OutputTensor(TensorMetadata):
    """Always FP64, in the shape of `score`."""

    data: list[float] | None = None
    parameters: TensorParameters | None = None


class InferenceResponse(BaseModel):
    model_name: str
    model_version: str = Field(description="The version used; 0 before the model has a curve.")
    id: str | None = None
    outputs: list[OutputTensor]


class InputMetadata(TensorMetadata):
    optional: bool


class ModelMetadata(BaseModel):
    name: str
    versions: list[str] = Field(description="Those kept; while the store is down, the one served.")
    platform: str = "isocal"
    inputs: list[InputMetadata] = Field(description="`score`, `segment` and the fields learned.")
    outputs: list[TensorMetadata] = [TensorMetadata(name="prediction", datatype="FP64", shape=[-1])]


class ServerMetadata(BaseModel):
    name: str = "isocal"
    version: str
    extensions: list[str] = ["binary_tensor_data"]


class ServerLive(BaseModel):
    live: Literal[True] = True


class ServerReady(ServerLive):
    """The specification names the field `live`, and KServe's client reads `ready`."""

    ready: Literal[True] = True


class ModelReady(BaseModel):
    name: str
    ready: Literal[True] = True
