"""Wilson fermions: spinors, the two terms of the Dirac operator, the steps of its solvers, and its force."""
