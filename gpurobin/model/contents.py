"""What is in the domain: species, the particles released at the start, and reactions."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import PlainValidator, model_validator

from gpurobin.model.fields import Flag, MaybeVector, Name, NonNegative, whole
from gpurobin.model.imported import MaybeShape
from gpurobin.model.spec import Spec, refuse, suggest

_ARROW = re.compile("->|→")
_NOTHING = ("", "0", "∅")
_MOST_OF_ONE = 100


class Species(Spec):
    """A kind of particle with diffusion coefficient `D` (length²/time) and `drift` (length/time).

    With D = 0 it stays where it is and ignores the walls.
    """

    positional = ("D", "drift")

    D: NonNegative
    drift: MaybeVector = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.D == 0 and any(self.drift or ()):
            refuse("must be greater than 0 for a species that drifts", "D")
        return self


class Release(Spec):
    """`count` particles of a species at time 0.

    They start `at` a point, or uniformly in the open part of a `region`, or with neither uniformly
    in the domain. `even=True` gives each cell of the `compartments` scheme its exact share in place
    of a random one.
    """

    positional = ("species", "count")

    species: Name
    count: Annotated[int, PlainValidator(whole(0))]
    at: MaybeVector = None
    region: MaybeShape = None
    even: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.at is not None and self.region is not None:
            refuse("give at or region, not both", "region")
        return self


@dataclass(frozen=True)
class Stoichiometry:
    reactants: Counter[str]
    products: Counter[str]

    @property
    def order(self) -> int:
        return self.reactants.total()

    def change(self, species: str) -> int:
        return self.products[species] - self.reactants[species]


class Reaction(Spec):
    """A mass-action reaction, such as `"-> A"`, `"A ->"`, `"A -> B + C"` or `"2 A + B -> 3 A"`.

    It happens `rate` × (the product of the reactants' densities) times per volume and time,
    everywhere or only in `region`.
    """

    positional = ("equation", "rate")

    equation: Name
    rate: NonNegative
    region: MaybeShape = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if re.search("<-|<=|⇌|↔", self.equation):
            refuse(f"write {self.equation!r} as two reactions, one each way", "equation")
        if len(_ARROW.findall(self.equation)) != 1:
            refuse(f"expected one '->', as in 'A -> B', got {self.equation!r}", "equation")
        return self

    def stoichiometry(self, species: Collection[str]) -> Stoichiometry:
        """The equation read with these species names, which may hold digits, spaces and '+'."""
        sides = [_read_side(side.strip(), species) for side in _ARROW.split(self.equation)]
        if not any(sides):
            refuse(f"{self.equation!r} names no species", "equation")
        return Stoichiometry(*sides)


def _read_side(side: str, species: Collection[str]) -> Counter[str]:
    if side in _NOTHING and side not in species:
        return Counter()
    names = "|".join(re.escape(name) for name in sorted(species, key=len, reverse=True))
    # The lazy `??` tries a term without a number first, so a species called "2A" wins over 2 A.
    term = re.compile(rf"(?:([0-9]{{1,9}})\s*\*?\s*)??({names})\s*(?:\+\s*(?=\S)|\Z)")
    counts: Counter[str] = Counter()
    position = 0
    while position < len(side):
        if (found := term.match(side, position)) is None:
            word = re.sub(r"^[0-9]+\s*", "", side[position:].split("+")[0].strip())
            if word in species or not word:
                refuse(f"a '+' in {side!r} has no species beside it", "equation")
            refuse(f"there is no species {word!r}; {suggest(word, species)}", "equation")
        if not 1 <= (times := int(found[1] or 1)) <= _MOST_OF_ONE:
            refuse(f"a coefficient must be from 1 to {_MOST_OF_ONE}, got {times}", "equation")
        counts[found[2]] += times
        position = found.end()
    return counts
