"""Functions of a matrix and their derivatives in 400-digit arithmetic, by mpmath."""

import math
from functools import cache, partial

import mpmath
import numpy as np
import torch

import lgkernels as lg
from tests.lgkernels.cases import generators, normal, value_and_gradients

mp = mpmath.mp.clone()
mp.dps = 400
_STEP = mp.mpf(10) ** -35
# Equal eigenvalues are parted by this much, and those on the cut are lifted above it.
_NUDGE = mp.mpc(0, 1) * mp.mpf(10) ** -120


def _eigenvalues(m):
    mean = m.trace() / len(m)
    x = m - mean * np.eye(len(m), dtype=int)
    p, offsets = (x @ x).trace() / 2, [0]
    if len(m) == 2:
        offsets = [mp.sqrt(p), -mp.sqrt(p)]
    if len(m) == 3:
        q = (x @ x @ x).trace() / 3
        u = mp.cbrt(max((q / 2 + sign * mp.sqrt(q**2 / 4 - p**3 / 27) for sign in (1, -1)), key=abs))
        offsets = [u * w + p / (3 * u * w) if u else 0 for w in mp.unitroots(3)]
    return [mean + offset + k * _NUDGE for k, offset in enumerate(offsets, 1)]


def _of_eigenvalues(f, m):
    """Sylvester's formula. `f` takes them all at once."""
    unit, eigenvalues, total = np.eye(len(m), dtype=int), _eigenvalues(m), 0
    for own, term in zip(eigenvalues, f(eigenvalues), strict=True):
        term = unit * term
        for other in (each for each in eigenvalues if each is not own):
            term = term @ (m - unit * other) / (own - other)
        total = total + term
    return total


def exp(m):
    return _of_eigenvalues(lambda eigenvalues: map(mp.exp, eigenvalues), m)


def log(m):
    return _of_eigenvalues(lambda eigenvalues: map(mp.log, eigenvalues), m)


def project(m, group):
    def inverse_roots(squares):
        """For SU(3), each is turned by its share φ of the determinant's angle, with σ sin φ alike for all."""
        sigma = [mp.sqrt(each.real) for each in squares]
        if group == "U3":
            return [1 / each for each in sigma]
        delta, least = mp.arg(mp.det(mp.matrix(m.tolist()))), sigma.index(min(sigma))

        def shares(last):
            return [last if k == least else mp.asin(sigma[least] / each * mp.sin(last)) for k, each in enumerate(sigma)]

        with mp.workdps(20):
            rough = mp.findroot(lambda x: sum(shares(x)) - delta, (-mp.pi, mp.pi), "anderson", verify=False)
        last = mp.findroot(lambda x: sum(shares(x)) - delta, (rough, rough + 1e-19), verify=False)
        return [mp.expj(-share) / each for share, each in zip(shares(last), sigma, strict=True)]

    return m @ _of_eigenvalues(inverse_roots, m.conj().T @ m)


def group_log(m, group):
    def shortest(eigenvalues):
        logs = [mp.log(each) for each in eigenvalues]
        turns = round(float(sum(logs).imag) / (2 * math.pi)) * (group == "SU3")
        logs[max(range(3), key=lambda k: turns * logs[k].imag)] -= 2j * mp.pi * turns
        return logs

    x = _of_eigenvalues(shortest, project(m, group))
    return np.array([2 * (t @ x).trace().imag for t in generators(group).numpy()])


def _slopes(function, m, directions):
    here = function(m)
    return here, [(function(m + direction * _STEP) - here) / _STEP for direction in directions]


def _largest(arrays):
    return max(abs(x) for array in arrays for x in array.flat)


@cache
def _directions(size, is_analytic):
    units = list(np.eye(size * size, dtype=int).reshape(-1, size, size))
    return units if is_analytic else units + [1j * unit for unit in units]


def value_and_gradient(function, matrix, grad):
    """Each with how far it can move per unit of relative rounding, in the input or in itself."""
    is_analytic = function in (exp, log)
    m, g, directions = _exact(matrix), _exact(grad), _directions(len(matrix), is_analytic)

    def pulled_back(slopes):
        products = np.array([(g * slope.conj()).sum() for slope in slopes])
        re, im = (products, 0) if is_analytic else np.array([x.real for x in products]).reshape(2, -1)
        return (re + 1j * im).reshape(m.shape)

    value, slopes = _slopes(function, m, directions)
    # Two dense directions show how fast the gradient changes, at a fraction of the cost of all.
    dense = [np.exp(1j * k * np.arange(m.size) ** 2).reshape(m.shape) / len(m) for k in (1, 2)]
    gradient = pulled_back(slopes)
    changes = [(pulled_back(_slopes(function, m + each * _STEP, directions)[1]) - gradient) / _STEP for each in dense]
    return [
        (torch.from_numpy(result.astype(complex)), float(_largest([result]) + _largest(rates) * _largest([m])))
        for result, rates in ((value, slopes), (gradient, changes))
    ]


def value(function, matrix):
    return torch.from_numpy(function(_exact(matrix)).astype(complex))


def _exact(tensor):
    return np.array([mp.mpc(x) for x in tensor.flatten().tolist()]).reshape(tensor.shape)


@cache
def _remembered(name, group, matrix, grad):
    """All back ends ask for the same."""
    function = globals()[name] if group is None else partial(globals()[name], group=group)
    return value_and_gradient(function, *(torch.tensor(each, dtype=torch.complex128) for each in (matrix, grad)))


def _as_tuples(tensor):
    return tuple(map(_as_tuples, tensor)) if tensor.ndim else tensor.item()


def assert_precise(name, batch, dtype, group=None, ulp=8):
    """An op's values and gradients are right to so many ulp, times the problem's condition."""
    op = getattr(lg, f"{name}m") if group is None else partial(getattr(lg, name), group=group)
    batch, info = batch.to(dtype), torch.finfo(dtype)
    values, grads = value_and_gradients(op, batch)
    for m, g, *results in zip(batch, normal(*values.shape, dtype=values.dtype, seed=99), values, grads, strict=True):
        for got, (wanted, scale) in zip(results, _remembered(name, group, _as_tuples(m), _as_tuples(g)), strict=True):
            assert (got - wanted).abs().max() <= ulp * info.eps * scale + info.tiny, (m, got, wanted)
