"""The solvers' arguments and results, as JSON. The solvers themselves check the values."""

from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field

_Item = TypeVar("_Item")
_List = Annotated[list[_Item], Field(fail_fast=True)]  # One error, and not a million.
_Index = Annotated[int, Field(ge=0, lt=2**31)]
_Strength = Annotated[float, Field(ge=0)]

_WARM_START = "The `partition` of an earlier result."


class Arguments(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    y: _List[float] = Field(examples=[[1.0, 3.0, 2.0, 4.0]])


class _ChainArguments(Arguments):
    weights: _List[float] | None = None


class IsotonicArguments(_ChainArguments):
    increasing: bool = True
    bounds: tuple[float | None, float | None] | None = Field(None, description="Null for no bound.")
    method: Literal["pdas", "pav"] = "pdas"
    warm_start: _List[_Index] | None = Field(None, description=_WARM_START)
    threads: int = Field(1, ge=1, le=16)


class TrendArguments(_ChainArguments):
    lam: _Strength = Field(examples=[0.5])
    order: int = Field(1, ge=1, le=10, description="1 is piecewise constant, 2 piecewise linear.")
    penalty: Literal["l1", "positive", "negative"] = "l1"
    x: _List[float] | None = None
    method: Literal["auto", "pdas", "sf1", "sf2"] = "auto"
    warm_start: _List[Literal[-1, 0, 1]] | None = Field(None, description=_WARM_START)
    max_iter: int | None = Field(None, ge=1, lt=2**31)


class SmoothedArguments(_ChainArguments):
    x: _List[float] = Field(examples=[[0.0, 1.0, 2.0, 3.0]])
    mu: _Strength | Literal["cv"] = Field(examples=[0.1])
    min_slope: _Strength | Literal["cv"] = 0.0
    warm_start: _List[_Index] | None = Field(None, description=_WARM_START)


class IsotoneArguments(Arguments):
    edges: _List[tuple[_Index, _Index]] = Field(
        description="Pairs [i, j] that mean fitted[i] <= fitted[j].", examples=[[[0, 1], [1, 2]]]
    )
    loss: str = Field("squared", description="A built-in loss, such as absolute or huber.")
    weights: _List[float] | _List[_List[float]] | None = Field(
        None, description="One for each point; or, for the squared loss, a full matrix."
    )
    method: Literal["auto", "active_set"] = "auto"
    warm_start: _List[_Index] | None = Field(None, description=_WARM_START)
    q: float | None = Field(None, description="For quantile and expectile.")
    p: float | None = Field(None, description="For power.")
    eps: float | None = Field(None, description="For smooth_absolute, huber and silf.")
    beta: float | None = Field(None, description="For silf.")


class Solution(BaseModel):
    """A number too large for a float is null."""

    fitted: list[float | None]
    partition: list[int]
    iterations: int
    converged: bool
    warnings: list[str] = Field(description="Why the solver stopped short, if it did.")
    multipliers: list[float | None] = Field([], description="With `diagnostics`.")
    optimality_residual: float | None = Field(None, description="With `diagnostics`.")


class TrendSolution(Solution):
    algorithm: str


class SmoothedSolution(Solution):
    mu: float | None
    min_slope: float | None


class IsotoneSolution(Solution):
    objective: float | None
