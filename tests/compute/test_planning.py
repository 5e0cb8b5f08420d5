import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccda_dask.compute.planning import Planner
from ccda_dask.compute.tasks import Outcome
from ccda_dask.cube.manifest import Block


def planner_of(masks, guess, together=1):
    blocks = [(Block(pivot, 0, mask.shape[1]), mask) for pivot, mask in enumerate(masks)]
    pending = masks.sum(axis=(0, 2))
    return Planner([each for each in blocks if each[1].any()], pending, guess, together)


@given(st.integers(0, 1000), st.sampled_from([1e-5, 1e-2, 60]), st.integers(1, 100))
def test_every_pending_fit_is_done_once_whatever_happens(seed, cost, threads):
    rng = np.random.default_rng(seed)
    masks = rng.random((3, 3, 40)) < 0.7
    planner = planner_of(masks, np.zeros(3), rng.choice([1, 8]))
    done, touched = np.zeros(masks.shape, int), set()
    while task := planner.next_task(threads):
        pivot = task.block.pivot
        if task.writes:
            assert pivot not in touched
            np.testing.assert_array_equal(task.cells, masks[pivot])
        touched.add(pivot)
        if task.cells.sum() > 1 and rng.random() < 0.2:
            planner.bisect(task)
            continue
        finished = task.cells & (rng.random(task.cells.shape) < rng.choice([0.5, 1]))
        done[pivot] += finished
        planner.record(task, Outcome(finished, cost * finished.sum(axis=1)))
    np.testing.assert_array_equal(done, masks)
    assert planner.seconds_out == 0


@pytest.mark.parametrize(("cost", "fits"), [(1e-4, 1000), (0.1, 50), (120, 1)])
def test_tasks_shrink_as_fits_get_slower(cost, fits):
    task = planner_of(np.ones((2, 2, 500), bool), np.full(2, cost)).next_task(threads=2)
    assert task.cells.sum() == pytest.approx(fits, abs=1)
    assert task.writes == (fits == 1000)


def test_fits_that_share_their_cost_stay_together_however_slow():
    planner = planner_of(np.ones((1, 2, 200), bool), np.full(2, 120.0), together=64)
    tasks = iter(lambda: planner.next_task(threads=2), None)
    assert [task.cells.sum(axis=1).tolist() for task in tasks] == [[64, 64], [64, 64], [72, 72]]
