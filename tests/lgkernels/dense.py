"""The Dirac operator as a dense matrix, against which pseudofermions and determinants are checked."""

import math

import torch

import lgkernels as lg


def dense_dirac(links, kappa, csw):
    """`[n, size, size]`, in the order of a flattened fermion field."""
    shape = *links.shape[1:-3], len(lg.gamma_matrices(links.shape[-3])[0]), links.shape[-1]
    basis = torch.eye(math.prod(shape), dtype=torch.complex128).view(-1, *shape)
    with lg.use_backend("reference"):
        return lg.WilsonDirac(links.cpu().to(torch.complex128)[:, None], kappa, csw)(basis).flatten(2).mT


def dense_action(links, kappa, csw):
    """-log det D†D"""
    return -2 * torch.cat([torch.linalg.slogdet(dense_dirac(part, kappa, csw)).logabsdet for part in links.split(64)])
