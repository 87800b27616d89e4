"""Wilson fermions: spinors, the two terms of the Dirac operator, and the steps of its solvers."""
