"""The constants of the method of multipliers, and of its L-BFGS steps."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    pairs: int = 12
    """Steps remembered. More gain nothing while the active bounds keep changing."""
    few_pairs: int = 5
    """The same from `long` unknowns on, to save memory."""
    long: int = 200_000
    searches: int = 40
    """Trials of one line search. None of them takes a product."""
    flat: float = 1e-3
    """A search for feasibility ends where the slope is down to this share."""
    roughly_flat: float = 0.05
    """The same with objectives, whose trials cost more."""
    first_inset: float = 0.03
    """Of the usual violation: how far inside the bounds the first steps aim."""
    fading: float = 0.95
    """The inset shrinks by this in each step, since a tight problem has no room for one."""

    window: int = 20
    """Steps over which progress is judged, and the fewest between updates of the multipliers."""
    glance: int = 5
    """The same where there are no multipliers; and the steps between choices of working columns."""
    claim_spacing: float = 1.2
    """The steps grow by this factor between two claims, each of which costs a few products."""
    settling: int = 100
    """Steps after which the entries that rest at a bound of 0 are worth leaving out."""
    first_columns: float = 0.02
    """Of all. Choosing costs a few products, beside which steps on so few cost nothing."""
    settled: float = 1e-3
    """A squared distance that falls by a smaller share in a window is at its least."""
    first_pass: int = 12
    """Steps before the first pass over all rows. The intervals then triple."""
    softness: float = 0.01
    """The first penalty parameter lets bounds give way by about this share of their size."""
    overrated: float = 3.0
    """It is chosen again if the objectives' gradient has fallen by this before it has grown."""
    solved: float = 0.3
    """Multipliers are updated once a window gains less than this share of all since the last."""
    stiffening: float = 2.0
    """The penalty parameter grows by this when the violation has not fallen as much."""
    uneven: float = 5.0
    """It falls again while the multipliers' error is this many times the violation's."""
    bound_patience: int = 4
    """Times the steps after which those errors last halved: when the wait for a bound ends."""
    margin: float = 0.2
    """Of the gap: what it may cost to aim inside the bounds after that."""
    stiffest: float = 1e10
    """Times the first. Beyond it, rounding swamps the objectives."""
    probe: float = 0.02
    """Of the usual size of the entries: the difference by which curvature is measured."""
    least_curvature: float = 0.01
    """Of the median. A column with less would be overdriven."""
    rest: float = 1e-3
    """Of the gap. A convex run has come to rest when its last half has gained less."""
    runaway: float = 1e12
    """An x that has grown this much has no least total to go to."""


SETTINGS = Settings()
