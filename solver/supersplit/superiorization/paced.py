"""What `steps = "auto"` means with a denoiser, which has no value to restart by, and for EM."""

from dataclasses import dataclass

from supersplit.model.schedule import Cursor, Seen, Steps

_KERNEL = 0.999
_UNCAPPED = 1e150  # a size that no step reaches
_OPENING = 20  # iterations with whole steps, by which a denoiser has mostly done its work
_KEPT = 0.25  # of what the basic algorithm's step gains in proximity, the denoiser must leave this
_SHRINK, _GROW = 0.8, 1.05  # the sizes return more slowly than they fall, so that they settle
_NEGLIGIBLE = 1e-12  # of the point's length


@dataclass(frozen=True, eq=False)
class Paced(Steps):
    """Whole steps toward the denoiser, shortened while they keep the run from the constraints.

    After the opening the sizes are at most c * kernel**l, where c is the greatest length that
    the point or a step has had in it. So they are summable.

    The run ends at its first feasible iterate after `fewest` iterations. A method that
    `holds_level` may be feasible at once, and comes no nearer to the noise by going on. It is
    given the whole opening.
    """

    stops_itself = True
    fewest: int = 0
    holds_level: bool = False

    @property
    def perturbations(self) -> int:
        return 1

    def start(self) -> Cursor:
        return Cursor(_UNCAPPED, _KERNEL, memory={"ceiling": 0.0})

    def advance(self, cursor: Cursor, seen: Seen) -> None:
        cursor.age += 1
        memory = cursor.memory
        if cursor.age <= _OPENING:
            memory["ceiling"] = max(memory["ceiling"], seen.length, seen.stride)
        if cursor.age >= _OPENING and cursor.scale:
            gained, undone = memory["proximity"] - seen.proximity, seen.perturbed - seen.proximity
            scale = _GROW * cursor.scale
            if not (seen.feasible or gained > max(_KEPT * undone, 0.0)):
                scale = _SHRINK * min(cursor.scale, seen.stride / cursor.kernel**cursor.index)
            scale = min(scale, memory["ceiling"])
            cursor.scale = scale if scale > _NEGLIGIBLE * memory["ceiling"] else 0.0
        memory["proximity"] = seen.proximity
        fewest = max(self.fewest, _OPENING if self.holds_level else 0)
        cursor.finished = seen.feasible and cursor.age >= fewest
