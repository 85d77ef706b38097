"""Generated example problems: the paper's instances, treatment planning and imaging.

`build` makes one as a `Problem`, and `write` as a problem file. `EXAMPLES.entries()` has the
`summary` and the `size` of each, by name::

    paper-half-spaces    a point of low norm in two half-planes
    paper-balls          a point of low norm in two discs
    paper-rotation       objectives on both sides of a rotation
    paper-imrt           even doses in two tumours, with a dense random matrix
    planning             an even dose in a horseshoe target that spares the organ inside it
    planning-robust      the same phantom with a protocol, under setup errors
    planning-infeasible  the same phantom with a bound that no plan can meet
    ct                   tomography of a head from a few noisy views
    deblurring           sharpening a blurred, noisy picture

Examples
--------
>>> ss.gallery.EXAMPLES.entries()["ct"].size
Size(meaning='pixels across the picture', default=128, least=8, most=8192)
"""

from supersplit.gallery.base import EXAMPLES, build, write

__all__ = ["EXAMPLES", "build", "write"]
