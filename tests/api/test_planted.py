"""A seeded sample of the problems with a planted optimum."""

import pytest

from benchmarks._planted import TWISTS, WAYS, trial

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:benchmarks")


@pytest.mark.parametrize("way", WAYS)
def test_no_claim_is_false_and_nearly_all_are_right(way):
    verdicts = {(t, seed): trial(way, t, seed, 60)[0] for t in TWISTS for seed in range(1, 7)}
    missed = {case: verdict for case, verdict in verdicts.items() if verdict != "right"}
    assert set(missed.values()) <= {"unsolved"}, missed
    assert len(missed) <= 3, missed
