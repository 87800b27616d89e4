"""Whole updates of packed chains: Langevin, Metropolis-adjusted Langevin and HMC.

A kernel takes each block through all its steps while it is in the cache. A team shares the block's sites.
"""

import math
from typing import NamedTuple

import numpy as np

from lgkernels.backends import philox
from lgkernels.backends.cpu.elementary import log_of_normal
from lgkernels.backends.cpu.jit import inline, kernel, routine
from lgkernels.backends.cpu.lanes import Mask, convert, full, lane, where, width, with_lane
from lgkernels.backends.cpu.memory import load, load_run, store
from lgkernels.backends.cpu.noise import uniforms
from lgkernels.backends.cpu.packed.fields import Field, load_algebra, load_link, store_link
from lgkernels.backends.cpu.packed.layout import Layout
from lgkernels.backends.cpu.packed.noise import Stream, draw_normals, stream_at
from lgkernels.backends.cpu.packed.score import Layers, compute_score
from lgkernels.backends.cpu.packed.wilson import compute_force, compute_plaquettes
from lgkernels.backends.cpu.pauli import (
    add_scaled,
    dot,
    exponential,
    multiply,
    renormalize,
    reverse_noise_excess,
    scale,
)
from lgkernels.backends.cpu.threads import Team, barrier, claim, share


class Workspace(NamedTuple):
    """The fields of the block in hand. A team shares all but `near`."""

    proposal: Field
    plaquettes: Field
    hidden: Field
    near: tuple[Field, Field]  # what each layer has transported to the site in hand
    noise: Field
    drift: Field
    proposal_drift: Field
    traces: Field
    proposal_traces: Field
    log_ratios: Field


@inline
def _evaluate(
    team: Team,
    layout: Layout,
    links: Field,
    layers: Layers | None,
    coupling: float,
    work: Workspace,
    drift: Field,
    traces: Field,
    u1: bool | None,
) -> None:
    """The plaquettes' traces, and the drift: `coupling` times the network's score or the Wilson force."""
    compute_plaquettes(team, layout, links, work.plaquettes, traces, u1)
    if layers is None:
        compute_force(team, layout, links, work.plaquettes, coupling, None, drift, u1)
    else:
        compute_score(team, layout, links, work.plaquettes, layers, coupling, work.hidden, work.near, drift, u1)


@routine
def _move(team: Team, links: Field, a: float, x: Field, b: float, y: Field, out: Field, u1: bool | None) -> None:
    """out = exp(i(a·x + b·y)·T) · links"""
    for site in share(team, len(links)):
        for mu in range(links.shape[1]):
            step = scale(full(x, a), load_algebra(x, site, mu, u1))
            step = add_scaled(step, full(y, b), load_algebra(y, site, mu, u1))
            store_link(out, site, mu, renormalize(multiply(exponential(step, u1), load_link(links, site, mu, u1))), u1)
    barrier(team)


@routine
def _decide(team: Team, layout: Layout, stream: Stream, log_ratios: Field) -> Mask:
    """Each chain's Metropolis test. Every thread sums all sites, in float64 and in the same order."""
    barrier(team)
    by_lane = convert(full(log_ratios, 0), 0.0)
    for site in range(len(log_ratios)):
        by_lane += convert(load(log_ratios, (site,)), 0.0)
    by_chain = full(log_ratios, 0)
    for i in range(width(log_ratios) // layout.parts * layout.parts):
        total = 0.0
        for part in range(layout.parts):
            total += lane(by_lane, layout.chains[i] * layout.parts + part)
        by_chain = with_lane(by_chain, i, total)
    chains = load_run(layout.chains, 0, log_ratios) + stream.chain
    u = uniforms(stream.seed, chains * 0, stream.step, chains, philox.ACCEPT, log_ratios)[0]
    # NaN compares false, and so rejects.
    return log_of_normal(u) < by_chain


@inline
def _keep(team: Team, accepted: Mask, new: Field, old: Field) -> None:
    for site in share(team, len(old)):
        for mu in range(old.shape[1]):
            for k in range(old.shape[2]):
                store(old, (site, mu, k), where(accepted, load(new, (site, mu, k)), load(old, (site, mu, k))))


@inline
def _count(team: Team, accepted: Mask, counts: np.ndarray, block: int) -> None:
    if team.rank == 0:
        store(counts, (block,), load(counts, (block,)) + where(accepted, full(counts, 1), 0))


@kernel
def langevin(
    team: Team,
    layout: Layout,
    stream: Stream,
    blocks: np.ndarray,
    counts: np.ndarray,
    work: Workspace,
    layers: Layers | None,
    coupling: float,
    step_size: float,
    steps: int,
    u1: bool | None,
) -> None:
    for block in range(len(blocks)):
        if not claim(team, block):
            continue
        links = blocks[block]
        for step in range(steps):
            _evaluate(team, layout, links, layers, coupling, work, work.drift, work.traces, u1)
            draw_normals(team, layout, stream_at(stream, layout, block, step), philox.KICK, work.noise)
            _move(team, links, step_size, work.drift, math.sqrt(2 * step_size), work.noise, links, u1)


@kernel
def metropolis(
    team: Team,
    layout: Layout,
    stream: Stream,
    blocks: np.ndarray,
    counts: np.ndarray,
    work: Workspace,
    layers: Layers | None,
    coupling: float,
    beta: float,
    step_size: float,
    steps: int,
    u1: bool | None,
) -> None:
    half_kick = full(counts, math.sqrt(step_size / 2))
    for block in range(len(blocks)):
        if not claim(team, block):
            continue
        links = blocks[block]
        _evaluate(team, layout, links, layers, coupling, work, work.drift, work.traces, u1)
        for step in range(steps):
            now = stream_at(stream, layout, block, step)
            draw_normals(team, layout, now, philox.KICK, work.noise)
            _move(team, links, step_size, work.drift, math.sqrt(2 * step_size), work.noise, work.proposal, u1)
            _evaluate(
                team, layout, work.proposal, layers, coupling, work, work.proposal_drift, work.proposal_traces, u1
            )
            for site in share(team, len(links)):
                log_ratio = beta * (load(work.proposal_traces, (site,)) - load(work.traces, (site,)))
                for mu in range(links.shape[1]):
                    here, there = (
                        load_algebra(work.drift, site, mu, u1),
                        load_algebra(work.proposal_drift, site, mu, u1),
                    )
                    log_ratio -= reverse_noise_excess(half_kick, here, there, load_algebra(work.noise, site, mu, u1))
                store(work.log_ratios, (site,), log_ratio)
            accepted = _decide(team, layout, now, work.log_ratios)
            _keep(team, accepted, work.proposal, links)
            _keep(team, accepted, work.proposal_drift, work.drift)
            for site in share(team, len(links)):
                store(
                    work.traces,
                    (site,),
                    where(accepted, load(work.proposal_traces, (site,)), load(work.traces, (site,))),
                )
            _count(team, accepted, counts, block)


@kernel
def hmc(
    team: Team,
    layout: Layout,
    stream: Stream,
    blocks: np.ndarray,
    counts: np.ndarray,
    work: Workspace,
    beta: float,
    step_size: float,
    steps: int,
    adjust: bool,
    u1: bool | None,
) -> None:
    start, momentum = work.noise, work.drift
    for block in range(len(blocks)):
        if not claim(team, block):
            continue
        links, now = blocks[block], stream_at(stream, layout, block, 0)
        draw_normals(team, layout, now, philox.KICK, start)
        compute_plaquettes(team, layout, links, work.plaquettes, work.traces, u1)
        compute_force(team, layout, links, work.plaquettes, beta * step_size / 2, start, momentum, u1)
        for step in range(steps):
            _move(team, work.proposal if step else links, step_size, momentum, 0.0, momentum, work.proposal, u1)
            compute_plaquettes(team, layout, work.proposal, work.plaquettes, work.proposal_traces, u1)
            kick = beta * (step_size if step < steps - 1 else step_size / 2)
            compute_force(team, layout, work.proposal, work.plaquettes, kick, momentum, momentum, u1)
        for site in share(team, len(links)):
            log_ratio = beta * (load(work.proposal_traces, (site,)) - load(work.traces, (site,)))
            for mu in range(links.shape[1]):
                before, after = load_algebra(start, site, mu, u1), load_algebra(momentum, site, mu, u1)
                log_ratio += 0.5 * (dot(before, before) - dot(after, after))
            store(work.log_ratios, (site,), log_ratio if adjust else log_ratio + math.inf)
        accepted = _decide(team, layout, now, work.log_ratios)
        _keep(team, accepted, work.proposal, links)
        _count(team, accepted, counts, block)
