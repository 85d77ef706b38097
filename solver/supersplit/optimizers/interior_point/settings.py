"""The constants of the interior-point method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    boundary: float = 0.99
    """The share of the way to the cones' boundary that a step may go (Mehrotra, 1992)."""
    corrections: int = 2
    """Gondzio's (1996) further corrections of centrality. Each costs a solve, and no factor."""
    centred: float = 10.0
    """They leave a product of slack and multiplier alone within this factor of its target."""
    most_steps: int = 200
    """No solvable program of our tests needs half as many."""
    patience: int = 12
    """Steps in which none of the residuals and the gap has halved, before the method gives up."""
    idle_steps: int = 3
    """After so many of those, inexact solves are taken to be what holds the residuals up."""
    usual_steps: int = 15
    calls: int = 200
    """What a solve is foretold to take: steps, and in each so many dozens of calls of NumPy."""
    sharper: float = 1e-2
    """Where steps cost next to nothing, the method goes on to this share of the gap."""
    runaway: float = 1e5
    """An x that has grown this much is tried as a ray."""

    equation_weight: float = 1e4
    """Times that of a stiff inequality. It stands for infinity in the normal equations."""

    warm_margin: float = 5e-3
    """A warm start keeps at least this share of the usual size of y from each bound."""
    unbalanced_margin: float = 0.3
    """After an earlier solve it is this multiple of the share of the total that the old duals
    leave unbalanced. Too much costs a step or two, and too little jams the method."""
    stale_margin: float = 0.04
    """But no more than this, which does for wholly other objectives."""
    stale_gap: float = 2.5
    """The first gap is at least this multiple of what they leave, which is about how far the total
    has to fall. With a smaller one, the first ten steps are very short."""
    jammed: float = 0.15
    """A first step that is shorter shows that the start is too near the bounds for its error..."""
    unjamming: float = 30.0
    """...so it is centred again, with this multiple of the barrier. That costs a few long steps."""
    cold_margin: float = 0.1
    """The share of y's usual size, for a start that has no multipliers."""
    unseen: float = 0.5
    """A column's norm on the working rows counts as at least this multiple of their usual share.
    Otherwise one that they barely see starts far from its bound, and overshoots the other rows."""
    enough: float = 0.4
    """Of the gap: no step aims lower, so that the last ones are long and clear the residuals."""

    near: float = 0.15
    """A hard row starts in the working set if its slack is under this share of its bound."""
    keep: float = 0.04
    """Any row does with less than this, and a hard one then stays."""
    spread: float = 3.0
    """A hard row joins within this many usual steps of its bound, whatever its own last step..."""
    far: float = 0.3
    """...but not beyond this share of the bound, or one wild step would bring in all rows."""
    hysteresis: float = 3.0
    """It leaves only when it is this many times further away, lest it come and go."""
    short: float = 0.8
    """The share of the way to a row outside the working set that a step may go."""
    telling_step: float = 0.2
    """After a shorter step nothing leaves: its direction says little of the solution."""
    ending: float = 10.0
    """Nor does anything within this many gaps of the end, since each change leaves a residual."""
    slight: float = 2.0
    """A column leaves only if putting it on its bound costs under this many barrier parameters."""
    margin: float = 0.15
    """Of the price at which it would leave: below this a column joins, before it turns negative."""
    idle: float = 0.25
    """A slack or multiplier that a full step changes by less than this share has settled."""
    growth: float = 0.15
    """The working columns grow by at most this share in one step: neighbours price alike."""
    most_columns: int = 6000
    """Beyond this, a factor takes longer than any first-order step is worth."""
    thinning: float = 3.0
    """Where columns are alike and can rest, the Gram matrix costs this much less than on all."""
    few_columns: int = 300
    """So many columns are not worth choosing among."""


SETTINGS = Settings()
