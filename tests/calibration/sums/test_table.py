import numpy as np

from isocal.calibration.record import parts_under
from isocal.calibration.sums.cells import Cells
from isocal.calibration.sums.grid import Grid, Resolution
from isocal.calibration.sums.table import Table
from tests.calibration.support import changed


def test_a_table_loads_from_its_few_patches_as_a_dict_would_hold_it(random):
    table, parts, expected = Table(2), {}, {}
    for step in range(300):
        names = list(dict.fromkeys(map(str, random.integers(0, 5 * step + 5, 6))))
        if step % 97 == 96:
            table.drop(names)
            expected = {name: row for name, row in expected.items() if name not in names}
        else:
            rows = random.normal(size=(len(names), 2))
            table.write(table.locate(names), rows)
            expected |= dict(zip(names, rows.tolist(), strict=True))
        parts = changed(parts, table.changes("t", table.revise()))
        assert len(parts) < 10
        if step % 7 == 0:
            table = Table.load(2, parts_under("t", parts))
        assert dict(zip(table.names, table.rows.tolist(), strict=True)) == expected


def test_cells_merged_a_few_at_a_time_equal_those_merged_at_once(random):
    for grid, resolution in [
        (Grid("probability"), Grid("probability").resolution),
        (Grid("real"), Resolution(32)),
        (Grid("real", exact=True), Resolution(None)),
    ]:
        cells = Cells(grid, grid.keys(random.beta(1, 20, 3000)), random.random((3, 3000)))
        whole, gathered = Cells.empty(grid).merged(cells, resolution), Cells.empty(grid)
        for rows in np.split(np.arange(3000), np.unique(random.integers(1, 3000, 100))):
            gathered = gathered.merged(cells.take(rows), resolution)
        assert gathered.shift == whole.shift
        np.testing.assert_array_equal(gathered.keys, whole.keys)
        np.testing.assert_allclose(gathered.sums, whole.sums)
