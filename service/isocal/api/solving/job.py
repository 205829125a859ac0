"""The pool job behind /v1/solve."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
import orjson

import isocal_solvers
from isocal.api.solving import bodies
from isocal.engine.pool.worker import Context
from isocal.errors import RefusedError
from isocal.formats import TooLargeError, gunzip
from isocal.formats.read.json_body import check_value_count, parse_model


@dataclasses.dataclass(frozen=True)
class Solver:
    function: Callable[..., isocal_solvers.Result]
    arguments: type[bodies.Arguments]
    solution: type[bodies.Solution]


SOLVERS = {
    "isotonic": Solver(isocal_solvers.isotonic, bodies.IsotonicArguments, bodies.Solution),
    "trend-filter": Solver(
        isocal_solvers.trend_filter, bodies.TrendArguments, bodies.TrendSolution
    ),
    "smoothed-isotonic": Solver(
        isocal_solvers.smoothed_isotonic, bodies.SmoothedArguments, bodies.SmoothedSolution
    ),
    "isotone": Solver(isocal_solvers.isotone, bodies.IsotoneArguments, bodies.IsotoneSolution),
}


async def solve(
    context: Context, name: str, body: bytes, gzipped: bool, diagnostics: bool
) -> bytes:
    settings, solver = context.settings, SOLVERS[name]
    if gzipped:
        body = gunzip(body, settings.max_body_bytes)
    check_value_count(body, settings.max_rows)
    arguments = parse_model(body, solver.arguments)
    if len(arguments.y) > settings.max_rows:
        raise TooLargeError(f"y: more than {settings.max_rows} values; use the Python library")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", isocal_solvers.ConvergenceWarning)
        try:
            result = solver.function(
                **{key: value for key, value in arguments if value is not None}
            )
        except (ValueError, TypeError) as error:
            raise RefusedError(str(error)) from None
        fields = solver.solution.model_fields.keys() & vars(result).keys()
        reply = {field: getattr(result, field) for field in sorted(fields)}
        if diagnostics:
            reply["multipliers"] = result.multipliers()
            reply["optimality_residual"] = result.optimality_residual()
    reply["warnings"] = [str(warning.message) for warning in caught]
    return orjson.dumps(reply, default=np.ndarray.tolist, option=orjson.OPT_SERIALIZE_NUMPY)
