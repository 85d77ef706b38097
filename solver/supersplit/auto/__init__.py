"""The default method: presolve, scaling, seeking, lowering, and proofs of infeasibility."""
