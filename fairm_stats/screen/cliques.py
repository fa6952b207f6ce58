"""Largest sets of terms that are free of conflicts."""

import numpy as np

from fairm_stats._typing import Ints, Mask

_MAX_CONTESTED = 64  # terms; beyond that there are all but always too many sets to list


def maximal_sets(conflicts: Mask, members: Mask, limit: int) -> list[Mask] | None:
    """List every maximal conflict-free subset of `members`, or None if there are over `limit`."""
    places = np.flatnonzero(members)
    contested = [
        j for j in np.flatnonzero(members & conflicts.any(axis=1)) if conflicts[j, places].any()
    ]
    if len(contested) > _MAX_CONTESTED:
        return None
    # Add one term at a time. The number of maximal sets never falls, so it is safe to give up.
    sets: set[frozenset[int]] = {frozenset()}
    for term in contested:
        rivals = frozenset(np.flatnonzero(conflicts[term]).tolist())
        grown = sets | {(old - rivals) | {int(term)} for old in sets}
        sets = {s for s in grown if not any(s < other for other in grown)}
        if len(sets) > limit:
            return None
    masks = []
    for chosen in sorted(map(sorted, sets)):
        mask = members.copy()
        mask[contested] = False
        mask[chosen] = True
        masks.append(mask)
    return masks


def greedy_set(conflicts: Mask, ranking: Ints) -> Mask:
    """Take terms in the order of `ranking`, passing over those in conflict with one taken."""
    taken, barred = np.zeros((2, len(conflicts)), dtype=bool)
    for term in ranking:
        if not barred[term]:
            taken[term] = True
            barred |= conflicts[term]
    return taken


def has_anchor(conflicts: Mask, chosen: Mask, members: Mask) -> bool:
    """Say whether some chosen term conflicts with every admissible term that was left out."""
    outside = np.flatnonzero(members & ~chosen & ~conflicts.diagonal())
    return bool((conflicts[outside].all(axis=0) & chosen).any())
