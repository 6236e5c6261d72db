"""A small run of the simulation benchmark."""

import numpy as np

from benchmarks import simulations


def test_three_replications_come_near_every_row_of_the_paper():
    results = simulations.run(replications=3, seed=0, designs=(1,))
    assert set(results.method) == set(simulations.PAPER_INTERVALS)
    for figure, tolerance in (("CRPS", 0.03), ("Coverage", 0.03), ("Length", 0.06)):
        rows = results[results.figure == figure]
        np.testing.assert_allclose(rows.ours, rows.paper, rtol=tolerance)
    assert len(simulations.table(results, ["Coverage", "Length"]).splitlines()) == 2 + 14
