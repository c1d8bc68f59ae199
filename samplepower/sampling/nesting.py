"""Which variables belong to which of some nested phases: as declared, or read from the gaps."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from samplepower.base.errors import listed
from samplepower.base.types import BoolArray
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.variables import Matrix, Variables
from samplepower.sampling.phases import Phase

#: More than this share of the rows is too many to drop without a word.
MANY = 0.2
#: A pattern is plain if its exceptions are under this share of what chance would give.
FEW = 0.1
# Chance gives no exception at all, in under 1% of data sets, when it is expected to give this many.
_EVIDENT = 5


IF_A_PHASE = (
    "If that was measured on a subsample too, list the phases from the largest down, as in "
    "phases=[sp.Phase('z', prob='p'), sp.Phase('y')]."
)


@dataclass(frozen=True)
class Nesting:
    """``variables`` and ``members`` have the variables and the rows of each phase but the last."""

    phases: list[Phase]
    variables: list[list[str]]
    members: list[BoolArray]

    @classmethod
    def of(
        cls, phases: list[Phase], variables: Variables, gaps: Mapping[str, BoolArray]
    ) -> Nesting:
        """``gaps`` are those of the variables that the last phase may have."""
        every = {**variables.gaps, **gaps, **variables.surrogate_gaps}
        for side in variables.sides:
            if isinstance(side, Matrix):
                # A column with no gaps, unless it is constant, is something that a row has.
                whole = itertools.compress(side.names, np.ptp(side.values[:1000], axis=0) > 0)
                every = dict.fromkeys(whole, np.zeros(len(side.values), dtype=bool)) | every
        if len(phases) > 1:
            names = _declared(phases, variables, every)
        elif phases[0].columns or phases[0].arguments:
            names = []
        else:
            names = _read(variables.rows, every, list(gaps))
            phases = phases * (len(names) + 1)
        known = [~np.logical_or.reduce([every[name] for name in each]) for each in names]
        return cls(phases, names, list(itertools.accumulate(known, np.logical_and)))

    def inside(self, n_rows: int) -> BoolArray:
        """The rows that the last phase was drawn from."""
        return self.members[-1] if self.members else np.ones(n_rows, dtype=bool)

    def others(self, gaps: Mapping[str, BoolArray]) -> dict[str, BoolArray]:
        """The gaps of the variables that are in no earlier phase."""
        earlier = {name for each in self.variables for name in each}
        return {name: mask for name, mask in gaps.items() if name not in earlier}


def _declared(
    phases: list[Phase], variables: Variables, gaps: Mapping[str, BoolArray]
) -> list[list[str]]:
    """A variable belongs to the latest phase that has one of its columns."""
    uses, left, found = variables.uses, [name for name in gaps if gaps[name].any()], []
    for phase in reversed(phases):
        found.append([x for x in left if {x, *uses.get(x, ())} & set(phase.columns)])
        left = [name for name in left if name not in found[-1]]
        if not found[-1] and any({x, *uses.get(x, ())} & set(phase.columns) for x in gaps):
            raise ValueError(
                f"{listed(phase.columns)} is known in every row that is used, so it has no phase "
                "of its own. If subset= reads it, leave that phase out and multiply its "
                "probabilities into the next one's prob."
            )
        if not found[-1]:
            for name in phase.columns if variables.rows.excerpt is None else ():
                variables.rows.take(name, name)
            raise ValueError(
                f"The phase of {listed(phase.columns)} has no variable of the model, and no "
                "surrogate. Add its columns to auxiliary=."
            )
    for earlier, later, names in zip(found[1:], found, phases[::-1], strict=False):
        first, then = (np.logical_or.reduce([gaps[x] for x in each]) for each in (earlier, later))
        if not (then != first).any():
            raise ValueError(
                f"{listed(names.columns)} is known in the same rows as the phase before it. Make "
                "them one phase, and leave its surrogates out, since they add nothing."
            )
        if variables.rows.count(then) < variables.rows.count(first) and not (then & ~first).any():
            raise ValueError(
                f"{listed(names.columns)} is known in more rows than the phase before it. List the "
                "phases from the largest to the smallest."
            )
    return found[:0:-1]


def _read(rows: Rows, gaps: Mapping[str, BoolArray], costly: list[str]) -> list[list[str]]:
    """The variables of each phase that plainly holds the last one, from the largest down.

    Such a phase leaves out many of the rows before it, and next to none of those that have the
    rarest of the variables that may be ``costly``.
    """
    counts = {name: rows.count(mask) for name, mask in gaps.items()}
    last = ~gaps[max(costly, key=counts.__getitem__)]
    found: list[list[str]] = []
    if sum(count > 0 for count in counts.values()) < 2:
        return found
    inside = ~np.logical_and.reduce([mask for name, mask in gaps.items() if name])
    for name in sorted(gaps, key=counts.__getitem__):
        out, nobs = inside & gaps[name], rows.count(inside & last)
        if (share := rows.count(out) / max(rows.count(inside), 1)) <= MANY:
            continue
        within = inside & ~out
        if rows.count(within & ~last) <= FEW * nobs:
            break
        if share * nobs >= _EVIDENT and rows.count(out & last) <= FEW * share * nobs:
            few = FEW * min(rows.count(out), rows.count(within & ~last))
            found.append([x for x in gaps if rows.count(inside & gaps[x] ^ out) <= few])
            inside &= ~np.logical_or.reduce([gaps[x] for x in found[-1]])
    return found
