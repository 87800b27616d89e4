"""The kernel that runs a program of instructions.

It takes each block through the whole program while that is in the cache. A team shares the block's sites.
"""

from typing import NamedTuple

import numpy as np

from lgkernels import philox
from lgkernels.backends.cpu.layout import Layout, block_of, look_ahead
from lgkernels.backends.cpu.runtime.jit import inline, kernel, routine
from lgkernels.backends.cpu.runtime.tasks import Task, fork
from lgkernels.backends.cpu.runtime.threads import Team, barrier, claim, share
from lgkernels.backends.cpu.samplers.action import Links, LinkWeights, compute_force, compute_loops
from lgkernels.backends.cpu.samplers.noise import Stream, draw_kicks, stream_of, uniforms
from lgkernels.backends.cpu.samplers.weighted import Sublattices, weighted_move
from lgkernels.backends.cpu.score.network import Layers, compute_score, layers_of
from lgkernels.backends.cpu.simd.fields import Field, at, in_every_lane, lanes_at, load, store, zeros
from lgkernels.backends.cpu.simd.lanes import Item, Lanes, permute
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.cpu.simd.translation import formulas
from lgkernels.backends.interface import Instruction


class Workspace(NamedTuple):
    """The scratch fields of one task. Each field is followed in memory by those of the other tasks."""

    drift: Field
    densities: Field
    proposal: Links
    noise: Field
    momenta: Field
    log_ratios: Field


@inline
def _workspace_of(first: Workspace, layout: Layout, number: int) -> Workspace:
    links, drift, densities = first.proposal
    return Workspace(
        block_of(first.drift, layout, number),
        block_of(first.densities, layout, number),
        Links(block_of(links, layout, number), block_of(drift, layout, number), block_of(densities, layout, number)),
        block_of(first.noise, layout, number),
        block_of(first.momenta, layout, number),
        block_of(first.log_ratios, layout, number),
    )


@routine
def _move(team: Team, sites: int, old: Links, noise: Field, step_size: float, out: Field) -> None:
    for site in share(team, sites):
        for mu in range(out.channels):
            link, drift = load(old.links, site, mu), load(old.drift, site, mu)
            store(out, site, mu, formulas.langevin_move(link, drift, load(noise, site, mu), step_size))
    barrier(team)


@routine
def _leap(
    team: Team, layout: Layout, old: Links, work: Workspace, step_size: float, push: float, is_first: bool
) -> None:
    for site in share(team, len(layout.hops)):
        for mu in range(old.links.channels):
            look_ahead(layout, old.links, site, mu)
            look_ahead(layout, old.drift, site, mu)
            look_ahead(layout, work.momenta, site, mu)
            link, drift = load(old.links, site, mu), load(old.drift, site, mu)
            momentum = (
                formulas.as_algebra(load(work.noise, site, mu), drift) if is_first else load(work.momenta, site, mu)
            )
            link, momentum = formulas.leap(link, momentum, drift, step_size, push)
            store(work.proposal.links, site, mu, link)
            store(work.momenta, site, mu, momentum)
    barrier(team)


@routine
def _weigh(team: Team, sites: int, work: Workspace, beta: Lanes, step_size: float, is_trajectory: bool) -> None:
    new = work.proposal
    for site in share(team, sites):
        total = formulas.action_drop(load(work.densities, site, 0), load(new.densities, site, 0), beta)
        for mu in range(new.links.channels):
            noise, there = load(work.noise, site, mu), load(new.drift, site, mu)
            if is_trajectory:
                total = formulas.add_kinetic_drop(total, noise, load(work.momenta, site, mu), there, step_size)
            else:
                total = formulas.add_proposal_ratio(total, load(work.drift, site, mu), there, noise, step_size)
        store(work.log_ratios, site, 0, total)
    barrier(team)


@routine
def _test(layout: Layout, stream: Stream, log_ratios: Field, allowance: float) -> tuple[Lanes, Item]:
    """Which lanes' chains accept, and their ratios. Every thread sums all sites, in float64 and in the same order."""
    by_domain = by_chain = (in_every_lane(0.0, log_ratios),)
    for site in range(len(layout.hops)):
        by_domain = formulas.add(by_domain, load(log_ratios, site, 0))
    for domain in range(layout.domains):
        by_chain = formulas.add(by_chain, permute(by_domain, lanes_at(layout.lanes_of_chain, domain, log_ratios)))
    u = uniforms(log_ratios.zero, stream, 0, lanes_at(layout.chains, 0, log_ratios), philox.ACCEPT)
    return formulas.accepts(u[0], by_chain, allowance), formulas.add(zeros(log_ratios), by_chain)


@inline
def _keep(team: Team, sites: int, accepted: Lanes, new: Field, old: Field) -> None:
    for site in share(team, sites):
        for mu in range(old.channels):
            store(old, site, mu, formulas.choose(accepted, load(new, site, mu), load(old, site, mu)))


@kernel
def run_program(
    task: Task,
    team: Team,
    first_block: int,
    layout: Layout,
    stream: Stream,
    blocks: Field,
    counts: Field,
    ratios: Field,
    workspaces: Workspace,
    pulls: Field | None,
    layers: Layers | None,
    sublattices: Sublattices | None,
    action: Static,
    link_weights: LinkWeights,
    betas: np.ndarray,
    strengths: np.ndarray,
    step_size: float,
    allowance: float,
    skew: float,
    program: np.ndarray,
) -> None:
    """Run the program on each block. The drift is its strength times the force if `pulls` is given, else the score.

    `counts` and `ratios` are `[1, blocks]`, and `betas` and `strengths` are `[blocks, lanes]`.
    """
    fork(task)
    work = _workspace_of(workspaces, layout, task.number)
    sites, new = len(layout.hops), work.proposal
    for block in range(first_block, first_block + task.rows):
        if not claim(team, block - first_block):
            continue
        old, now = Links(block_of(blocks, layout, block), work.drift, work.densities), stream_of(stream, layout, block)
        weights, beta = block_of(link_weights, layout, block), lanes_at(betas, block, blocks)
        push = 1.0
        for k in range(len(program)):
            instruction = at(program, k)
            source = new if instruction == Instruction.PROPOSAL_DRIFT or instruction == Instruction.LEAP else old
            if instruction in (
                Instruction.MOVE,
                Instruction.PROPOSE,
                Instruction.FIRST_LEAP,
                Instruction.WEIGHTED_MOVE,
            ):
                draw_kicks(team, layout, now, work.noise)

            if instruction == Instruction.DRIFT or instruction == Instruction.PROPOSAL_DRIFT:
                if pulls is not None:
                    strength = lanes_at(strengths, block, blocks)
                    compute_force(team, layout, action, source, weights, block_of(pulls, layout, task.number), strength)
                if layers is not None:
                    own = layers_of(layers, layout, task.number, task.number + team.rank)
                    compute_loops(team, layout, action, source, weights, own.loops)
                    # With a factor in single precision, LLVM makes the last layer a sixth slower.
                    compute_score(team, layout, source.links, own, np.float64(at(strengths, block, 0)), source.drift)
            elif instruction == Instruction.MOVE or instruction == Instruction.PROPOSE:
                _move(
                    team,
                    sites,
                    old,
                    work.noise,
                    step_size,
                    old.links if instruction == Instruction.MOVE else new.links,
                )
            elif instruction == Instruction.FIRST_LEAP or instruction == Instruction.LEAP:
                is_first = instruction == Instruction.FIRST_LEAP
                _leap(team, layout, source, work, step_size, (1 - skew) / 2 if is_first else push, is_first)
                push = 1 + skew if is_first else 2 - push
            elif instruction == Instruction.WEIGH_PROPOSAL or instruction == Instruction.WEIGH_TRAJECTORY:
                _weigh(team, sites, work, beta, (1 - skew) * step_size, instruction == Instruction.WEIGH_TRAJECTORY)
            elif instruction == Instruction.WEIGHTED_MOVE:
                if sublattices is not None:
                    weighted_move(team, layout, sublattices, old, work.noise, beta, step_size, work.log_ratios)
                    if team.rank == 0:
                        store(ratios, 0, block, _test(layout, now, work.log_ratios, 0.0)[1])
                    barrier(team)
            elif instruction == Instruction.DECIDE:
                accepted, ratio = _test(layout, now, work.log_ratios, allowance)
                _keep(team, sites, accepted, new.links, old.links)
                _keep(team, sites, accepted, new.drift, old.drift)
                _keep(team, sites, accepted, new.densities, old.densities)
                if team.rank == 0:
                    store(counts, 0, block, formulas.add_one_where(load(counts, 0, block), accepted))
                    store(ratios, 0, block, ratio)
                barrier(team)
            else:
                now = Stream(now.seed, now.step + 1, now.chain)
