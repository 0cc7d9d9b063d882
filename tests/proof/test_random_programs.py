"""A quick run of the fuzzer. bench/false_proofs.py makes a long one."""

import fuzzing
import pytest

pytestmark = pytest.mark.thorough


def test_random_programs_stay_inside_their_enclosures():
    trials = [fuzzing.trial(seed, is_whole=seed < 2) for seed in range(30)]
    assert [fault for trial in trials for fault in trial.faults] == []
    assert sum(trial.finite or 0 for trial in trials) > 20


@pytest.mark.parametrize("fault", ["a mask never hides a NaN", "float32 never rounds"])
def test_a_planted_fault_is_caught(fault):
    seed = fuzzing.first_to_catch(fault, range(1000))
    assert seed is not None and fuzzing.trial(seed).faults == []
