"""The constants of `pdhg`. They were tried on projectors and blurs, and at many levels of noise."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    relaxation: float = 1.7
    """Below 2. Nearer to it, the errors of inexact proximal steps die away too slowly.

    With an inexact adjoint it is 1, which damps the turning that the mismatch causes.
    """

    passes: int = 5
    mismatch: float = 0.5
    """The terms of a space take turns, up to `passes` times, until they disagree by no more than
    this share of the step."""

    first_step: float = 0.2
    """Of |x| / |gradient|. A long one keeps the first residuals from inflating the multipliers."""

    usual_step: float = 0.03
    """Of |x| / |subgradient|. It holds the step steady where the secant alone would run away."""

    secant_step: float = 0.5
    """Of the secant, since the total gains more from short steps than the residuals do."""

    first_shift: float = 0.1
    shift_range: float = 1e4
    """A step on y over that on x, in mean eigenvalues of A A', and the factor by which it may
    differ from 1.

    An inexact adjoint gives A A' small negative eigenvalues, so then the first shift is the least.
    """

    most_change: float = 5.0
    """The factor by which a step may change at the end of an epoch."""

    epoch: int = 10
    epoch_share: float = 0.2
    """Epochs double in length up to `epoch` steps. Later they are this share of all steps."""

    forgetting: float = 0.8
    """What an epoch leaves of the largest eigenvalue and multiplier seen so far."""

    groups: int = 6
    """Of terms, in a space, that get segments of their own. Measuring each takes products."""

    band: int = 64
    """The frequencies that are averaged in a measured filter, which is then good to an eighth."""

    sample: int = 2**15
    """The entries of a long vector from which its change over an epoch is estimated."""

    margin: float = 0.2
    first_margin: float = 0.1
    """Iterates near the sets from outside, so they aim inside. That may cost `margin` of the gap,
    or `first_margin` of the total, which is halved every `epoch` steps."""

    claim_share: float = 0.04
    idle_claim_share: float = 0.12
    claim_gain: float = 0.6
    """Of the steps so far: the pause between two claims, each of which costs products. It is the
    longer one unless the residual has fallen to `claim_gain` of that of all earlier claims."""

    balanced: float = 0.05
    """Of the gap. The judge's estimate weighs the dual residual up to about 16 times, so one this
    small is no longer worth longer steps."""

    rest: float = 3e-3
    """Of the gap. With residuals this small, more steps would not persuade the judge."""

    patience: int = 1000
    """Steps, and at least two thirds of all, in which the residuals must halve."""

    growth: float = 3.0
    """Each time that x has grown by this factor, its direction is offered as a ray."""


SETTINGS = Settings()
