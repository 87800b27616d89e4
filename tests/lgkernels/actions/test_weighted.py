"""Sums of actions, link weights and a β for each lattice, in the ops."""

import math
from itertools import product

import pytest
import torch

import lgkernels as lg
from lgkernels.backends import reference
from lgkernels.chains import GROUPS, as_action
from tests.lgkernels.cases import POLYNOMIAL, assert_near
from tests.lgkernels.chains.test_couplings import IWASAKI, WILSON, uniform
from tests.marks import DOUBLE, EVERY_GROUP, in_turn, matrix, quick

ACTIONS = {"rectangles": IWASAKI, "powers": POLYNOMIAL}


def random_links(group="U2", lattice=(3, 4), batch=2, dtype=DOUBLE):
    return lg.layouts.random_links(lattice, group, batch=batch, seed=0, dtype=dtype)


@matrix(
    "group kind backend",
    [*product(EVERY_GROUP, ACTIONS, ["reference", "cpu"]), *in_turn(EVERY_GROUP, ACTIONS, ["triton"])],
)
@quick(group="U2")
def test_each_loop_has_the_product_of_its_links_weights(group, kind, backend):
    """The reference's chains multiply the weights along each loop, where the op scales the links."""
    links, weights, beta = random_links(group), uniform(2, 3, 4, 2, low=-0.5, high=1.5), torch.tensor([2.0, 3.0])
    action, loops = ACTIONS[kind].weighted(weights), ACTIONS[kind]._loops_in(2)
    assert_near(action(links, beta), beta * reference.loop_action(links, *loops, weights))
    force = reference.loop_force(links, *loops, GROUPS[group], weights)
    assert_near(action.force(links, beta, group), beta.view(2, 1, 1, 1, 1) * force)


def test_one_weighted_link_changes_its_own_plaquettes():
    links, weights = random_links(lattice=(3, 4), batch=1), torch.ones(3, 4, 2)
    weights[1, 2, 1] = 0.25
    deficits = 1 - lg.trace(lg.plaquettes(links)).real[0, ..., 0] / 2
    assert_near(WILSON.weighted(weights)(links, 1.0)[0], deficits.sum() - 0.75 * (deficits[1, 2] + deficits[0, 2]))


def test_small_weights_keep_single_precision():
    links = random_links(dtype=torch.complex64)
    assert_near(WILSON.weighted(torch.tensor(1 / 32))(links, 32.0**4), WILSON(links, 1.0))


@matrix("kind backend", list(product(ACTIONS, ["reference", "cpu"])))
@quick(kind="rectangles")
def test_links_weights_and_beta_get_gradients(kind, backend):
    def both(links, weights, beta):
        action = ACTIONS[kind].weighted(weights)
        return action(links, beta), action.force(links, beta, "U2")

    inputs = random_links(lattice=(2, 3)), uniform(3, 2, low=0.5, high=1.5), uniform(2, low=1, high=2)
    inputs[1][0, 0] = 0
    inputs = [each.requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(both, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(both, inputs, fast_mode=True)


def test_the_gradients_follow_the_reference(fast_backend):
    def gradients():
        inputs = random_links(lattice=(2, 2)), uniform(2, 2, low=0.5, high=1.5), uniform(2, low=1, high=2)
        links, weights, beta = inputs = [each.requires_grad_() for each in inputs]
        action = WILSON.weighted(weights)
        return torch.autograd.grad(action(links, beta).sum() + action.force(links, beta, "U2").square().sum(), inputs)

    with lg.use_backend("reference"):
        wanted = gradients()
    assert_near(gradients(), wanted)


def metropolis_ratio(links, beta):
    x = torch.full((*links.shape[:-2], 4), 0.3, dtype=torch.float64)
    step = {"drift": x, "noise": x, "step_size": 0.1}
    proposal, half = lg.langevin_step(links, **step), torch.full(links.shape[:-5], 0.5)
    return lg.metropolis_step(links, proposal, proposal_drift=x, uniform=half, beta=beta, **step)[2]


OF_BETA = {
    "wilson_action": lg.wilson_action,
    "wilson_force": lambda links, beta: lg.wilson_force(links, beta, "U2"),
    "LoopAction": POLYNOMIAL,
    "LoopAction.force": lambda links, beta: POLYNOMIAL.force(links, beta, "U2"),
    "metropolis_step": metropolis_ratio,
}


@pytest.mark.parametrize("name", OF_BETA)
def test_each_lattice_takes_its_own_beta(name):
    """The lattice has the batch's extents, so that a β on the wrong axes would broadcast."""
    op, links = OF_BETA[name], random_links(lattice=(2, 2), batch=4).unflatten(0, (2, 2))
    for beta in uniform(2, 2, low=1, high=3), uniform(2, low=1, high=3):
        each = [op(one, b.item()) for one, b in zip(links.flatten(0, 1), beta.expand(2, 2).flatten(), strict=True)]
        assert_near(op(links, beta).flatten(0, 1), torch.stack(each), ulp=1000)
    for beta, message in (torch.ones(3), r"beta .* shape \(3,\)"), (torch.tensor([1, math.nan]), "beta has NaN"):
        with pytest.raises(ValueError, match=message):
            op(links, beta)


def weighted_value_and_force(links, weights, beta):
    action = IWASAKI.weighted(weights)
    return action(links, beta), action.force(links, beta, "U2")


def test_vmap_over_weights_and_beta():
    inputs = random_links(), uniform(2, 3, 4, 2, low=0, high=1), uniform(2, low=1, high=2)
    assert_near(torch.vmap(weighted_value_and_force)(*inputs), weighted_value_and_force(*inputs))


@pytest.mark.parametrize("kind", ACTIONS)
@quick(kind="rectangles")
def test_compiled_weights_and_beta_are_used_and_checked(kind):
    def both(links, weights, beta):
        action = ACTIONS[kind].weighted(weights)
        return action(links, beta), action.force(links, beta, "U2")

    links, weights, beta = random_links(), uniform(2, 3, 4, 2, low=0, high=1), uniform(2, low=1, high=2)
    compiled = torch.compile(both, fullgraph=True, backend="aot_eager")
    assert_near(compiled(links, weights, beta), both(links, weights, beta))
    with pytest.raises(ValueError, match="weights has NaN"):
        compiled(links, math.nan * weights, beta)


def polyakov_term(links, beta):
    return lg.trace(lg.wilson_line(links, [(1, 4)])).real.flatten(1).sum(1)


def test_actions_add_up():
    links, weights = random_links(), uniform(3, 4, 2, low=0, high=1)
    terms = [WILSON, polyakov_term, POLYNOMIAL.weighted(weights), IWASAKI]
    for total in sum(terms), terms[1] + terms[0] + (terms[2] + terms[3]):
        assert_near(total(links, 2.0), sum(term(links, 2.0) for term in terms))
        assert_near(total.force(links, 2.0, "U2"), as_action(total.__call__).force(links, 2.0, "U2"))
    assert_near(
        (WILSON + polyakov_term).weighted(weights)(links, 2.0),
        WILSON.weighted(weights)(links, 2.0) + terms[1](links, 2.0),
    )
    assert_near(WILSON.weighted(weights).weighted(weights)(links, 2.0), WILSON.weighted(weights**2)(links, 2.0))


def test_sums_of_loops_stay_one_table():
    assert lg.LoopAction(IWASAKI.terms[:1]) + lg.LoopAction(IWASAKI.terms[1:]) == IWASAKI


def test_a_subclass_adds_its_own_value_and_takes_no_weights():
    class Doubled(lg.LoopAction):
        def __call__(self, links, beta):
            return 2 * super().__call__(links, beta)

    links, doubled = random_links(), Doubled.wilson()
    for total in doubled + WILSON, WILSON + doubled:
        assert_near(total.force(links, 1.0, "U2"), WILSON.force(links, 3.0, "U2"))
    with pytest.raises(TypeError, match="only LoopAction takes weights"):
        doubled.weighted(torch.ones(2))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (torch.ones(3, 4), r"weights has shape \(3, 4\), but must broadcast .* \(2, 3, 4, 2\)"),
        (torch.ones(5, 2, 3, 4, 2), "weights has shape"),
        (torch.tensor([1, math.inf]), "weights has NaN or infinite"),
        (torch.ones(2, dtype=torch.complex64), "weights is a torch.complex64"),
        ([1.0, 1.0], "weights is a list"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        WILSON.weighted(weights)(random_links(), 1.0)
