from itertools import combinations

import numpy as np
import pytest

from fairm_stats.screen.cliques import greedy_set, has_anchor, maximal_sets
from tests.numerical import seeded


def graphs(density):
    """Yield random conflicts among 8 terms, the admissible terms, and their conflict-free sets."""
    rng = seeded()
    for _ in range(15):
        upper = np.triu(rng.random((8, 8)) < density, 1)
        conflicts, members = upper | upper.T, rng.random(8) < 0.85
        subsets = (s for k in range(9) for s in combinations(np.flatnonzero(members), k))
        free = [set(s) for s in subsets if not any(conflicts[pair] for pair in combinations(s, 2))]
        yield conflicts, members, free


def largest(sets):
    return sorted(sorted(s) for s in sets if not any(s < other for other in sets))


@pytest.mark.parametrize("density", [0, 0.15, 0.5, 1])
def test_maximal_sets_equal_brute_force_or_give_up_over_the_limit(density):
    for conflicts, members, free in graphs(density):
        expected = largest(free)
        found = maximal_sets(conflicts, members, len(expected))
        assert sorted(list(np.flatnonzero(mask)) for mask in found) == expected
        assert len(expected) == 1 or maximal_sets(conflicts, members, len(expected) - 1) is None


@pytest.mark.parametrize("density", [0.15, 0.5])
def test_the_greedy_set_is_the_maximal_set_that_ranks_first(density):
    for conflicts, members, free in graphs(density):
        ranking = seeded(1).permutation(np.flatnonzero(members))
        expected = max(largest(free), key=lambda s: [term in s for term in ranking])
        assert list(np.flatnonzero(greedy_set(conflicts, ranking))) == expected


@pytest.mark.parametrize("density", [0.15, 0.5])
def test_an_anchor_lies_in_no_invariant_set_but_subsets_of_its_own(density):
    for conflicts, members, free in graphs(density):
        for chosen in map(set, largest(free)):
            expected = any(all(s <= chosen for s in free if j in s) for j in chosen)
            assert has_anchor(conflicts, np.isin(range(8), list(chosen)), members) == expected


def test_the_search_gives_up_at_once_on_many_contested_terms():
    conflicts = np.zeros((100, 100), dtype=bool)
    conflicts[0, 1:] = conflicts[1:, 0] = True
    assert maximal_sets(conflicts, np.arange(100) < 60, 16) is not None
    assert maximal_sets(conflicts, np.arange(100) < 100, 16) is None


def test_a_term_in_conflict_with_itself_is_no_rival_to_an_anchor():
    conflicts = np.diag([False, True])
    assert has_anchor(conflicts, np.array([True, False]), np.array([True, True]))
