"""What a command does to the core."""

from dataclasses import replace

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.guard.holds import Scope
from isocal.calibration.learning.core import Core
from isocal.calibration.learning.sweep import sweep
from isocal.calibration.record import Record, json_array, nest, part, read_floats, read_json
from isocal.calibration.sums.cells import Cells
from isocal.calibration.sums.command import Command
from isocal.calibration.table.rows import NOWHERE, Arrivals
from isocal.calibration.terms.field import STRETCH
from isocal.calibration.terms.priors import Priors
from isocal.calibration.timing.delay import AGES, Delay, place_of


def obey(config: ModelConfig, core: Core, cells: Cells, command: Command) -> None:
    own = core.fields.get(command.field)
    if command.action == "accept":
        sweep(config, core, cells)
        _accept(core, command)
    elif command.action == "inherit":
        _inherit(core, command.legacy or {})
    elif own is not None:
        kept = np.full(len(own) + 1, command.action == "forget")
        kept[own.table.find(command.values)] = False
        core.keep_values(command.field, kept[:-1])
    if command.action == "forget_field":
        core.ignored = [name for name in core.ignored if name != command.field]
    core.tally.reviewed_rows = 0
    sweep(config, core, cells)


def _accept(core: Core, command: Command) -> None:
    """Lift the present holds or, if there are none, all that past holds left aside."""
    named = {Scope(command.field, value) for value in command.values}
    for holds in (core.rulings.present(core.clock.time), core.rulings.holds):
        if chosen := [own for own in holds if own.is_sure and (not named or own.scope in named)]:
            core.rulings = core.rulings.accepting(chosen, core.clock.time)
            return


def legacy_of(config: ModelConfig, core: Core) -> Record:
    """Return what a model for a new scorer takes over: the priors, and what shows the delays."""
    record: Record = {
        f"priors.{index}": own.priors.to_array() for index, own in enumerate(core.fields.values())
    }
    rows, names, stretches = core.arrivals.rows, [], np.empty(0)
    ages = np.minimum(core.feed.until - rows.times, config.label_window or np.inf)
    limits = np.where(
        rows.limits > 0, rows.limits, np.maximum(np.rint(4 * place_of(ages)) / 4, 0.25)
    )
    codes = {}
    if core.carrier is not None:
        own = core.fields[core.carrier]
        slots, inverse = np.unique(np.append(-1, rows.values(own.number)), return_inverse=True)
        names, stretches = (
            [own.table.names[slot] for slot in slots[1:].tolist()],
            own.table.rows[slots[1:], STRETCH],
        )
        codes = {0: inverse[1:] - 1}
    rows = replace(rows, codes=codes, times=np.full(len(rows), NOWHERE), limits=limits)
    record |= nest("arrivals", rows.merged(np.zeros(len(rows), dtype=np.int64)).to_record())
    record |= {
        "names": json_array([list(core.fields), core.carrier, names]),
        "stretches": stretches,
    }
    if core.pooled and core.delay:
        record["delays"] = np.append(core.pooled.come, core.delay.come)
    return record


def _inherit(core: Core, legacy: Record) -> None:
    fields, carrier, names = read_json(legacy, "names")
    for index, name in enumerate(fields):
        if (own := core.field(name)) is not None and not len(own):
            own.priors = Priors.from_array(read_floats(legacy, f"priors.{index}"))
    rows, codes = Arrivals.from_record(part("arrivals", legacy)), {}
    if (own := core.fields.get(carrier)) is not None and names:
        slots = own.locate(names)
        codes = {own.number: np.append(slots, -1)[rows.values(0)]}
        if core.carrier in (None, carrier):
            values = own.table.rows[slots]
            values[:, STRETCH] = read_floats(legacy, "stretches", slots.size)
            own.table.write(slots, values)
            core.carrier = carrier
    kept = core.arrivals.rows
    core.arrivals.rewrite(Arrivals.joined([replace(rows, codes=codes), kept[kept.limits == 0]]))
    if "delays" in legacy:
        core.pooled, core.delay = map(Delay, read_floats(legacy, "delays").reshape(2, AGES + 1))
