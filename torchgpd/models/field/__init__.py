"""Many outputs as one field: a shared basis, and an ``Ensemble`` of each coefficient. Internal."""
