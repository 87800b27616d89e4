"""Functions of a 2×2 matrix and their derivatives in 150-digit arithmetic."""

import mpmath
import torch

mp = mpmath.mp.clone()
mp.dps = 150
_STEP = mp.mpf(10) ** -40


def apply(f, m):
    """Sylvester's formula, for the entries (a, b, c, d) and f = "exp" or "log"."""
    a, b, c, d = m
    mean, root = (a + d) / 2, mp.sqrt(((a - d) / 2) ** 2 + b * c)
    first, second = getattr(mp, f)(mean + root), getattr(mp, f)(mean - root)
    slope = (first - second) / (2 * root) if root else (first if f == "exp" else 1 / mean)
    even = (first + second) / 2
    return [even + slope * (a - mean), slope * b, slope * c, even + slope * (d - mean)]


def _jacobian(function, m):
    here = function(m)
    moved = [function([x + _STEP * (i == k) for i, x in enumerate(m)]) for k in range(4)]
    return [[(y - x) / _STEP for x, y in zip(here, there, strict=True)] for there in moved]


def _with_scale(function, m):
    """The result, and how far it can move per unit of relative rounding in the input or itself."""
    result = function(m)
    sensitivity = max(abs(x) for row in _jacobian(function, m) for x in row)
    scale = max(map(abs, result)) + sensitivity * max(map(abs, m))
    return torch.tensor([complex(x) for x in result], dtype=torch.complex128).view(2, 2), float(scale)


def value(f, matrix):
    return _with_scale(lambda m: apply(f, m), _entries(matrix))


def gradient(f, matrix, grad):
    def pulled_back(m):
        return [mp.fdot(_entries(grad), row, conjugate=True) for row in _jacobian(lambda x: apply(f, x), m)]

    return _with_scale(pulled_back, _entries(matrix))


def _entries(matrix):
    return [mp.mpc(x) for x in matrix.flatten().tolist()]
