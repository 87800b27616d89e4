"""The Euclidean γ matrices: Pauli's below four dimensions, and in four those of DeGrand and Rossi."""

import numpy as np

_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_CORNERS = 1j * _PAULI[0], -1j * _PAULI[1], 1j * _PAULI[2], np.eye(2)
_DIRAC = np.array([np.block([[0 * c, c], [c.conj().T, 0 * c]]) for c in _CORNERS])

# By the number of dimensions, as Python's numbers: `torch.compile` takes those as constants.
GAMMAS: dict[int, list[list[list[complex]]]] = {2: _PAULI[:2].tolist(), 3: _PAULI.tolist(), 4: _DIRAC.tolist()}


def spins_in(dims: int) -> int:
    return len(GAMMAS[dims][0])


def projector(dims: int, hop: int, is_adjoint: bool) -> np.ndarray:
    """1 - γ_μ for a hop forwards, and 1 + γ_μ for one backwards. The adjoint operator has them the other way round."""
    sign = -1 if bool(hop & 1) != is_adjoint else 1
    return np.eye(spins_in(dims)) + sign * np.array(GAMMAS[dims][hop >> 1])


def clover_spin(dims: int, mu: int, nu: int) -> np.ndarray:
    """-γ_μ γ_ν / 2, which the clover term has beside c_sw F_μν."""
    return -0.5 * np.array(GAMMAS[dims][mu]) @ np.array(GAMMAS[dims][nu])
