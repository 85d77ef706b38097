"""The methods that hand a whole program to a library. Start at `base`."""

from supersplit.optimizers.libraries import clarabel as clarabel
from supersplit.optimizers.libraries import highs as highs
