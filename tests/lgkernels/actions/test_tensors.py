"""A `LoopAction` whose coefficients are tensors."""

import pickle

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels import layouts
from lgkernels.geometry.paths import rectangle
from tests.lgkernels.cases import POLYNOMIAL, assert_near, normal, with_tensors
from tests.marks import quick

SQUARE, RECTANGLE = rectangle(0, 1), rectangle(0, 1, 2)


def numbers(*values):
    return torch.tensor(values, dtype=torch.float64)


def links_of(group, lattice=(3, 4)):
    return layouts.random_links(lattice, group, batch=2, seed=0, dtype=torch.complex128)


@pytest.mark.parametrize("lattice", [(3, 4), (2, 3, 2)], ids=str)
@quick(group="U2", backend=["reference", "cpu"])
def test_tensors_give_the_action_and_the_force_of_their_numbers(lattice, group, backend):
    links, beta, weights = (
        links_of(group, lattice),
        numbers(1.5, 2),
        normal(*lattice, len(lattice), dtype=torch.float64),
    )
    (a, b, c, d) = coefficients = numbers(1.2, -0.3, 0.1, 0.2)
    mixed = lg.LoopAction([(SQUARE, (a, -0.3, c))]) + lg.LoopAction([(RECTANGLE, 0.2)])
    twice = lg.LoopAction([(SQUARE, a), (SQUARE, (0, b, c)), (RECTANGLE, d[None])])
    for action in with_tensors(coefficients), mixed, twice:
        for ours, wanted in (action, POLYNOMIAL), (action.weighted(weights), POLYNOMIAL.weighted(weights)):
            assert_near(ours(links, beta), wanted(links, beta))
            assert_near(ours.force(links, beta, group), wanted.force(links, beta, group))


@quick(group="U2")
def test_the_gradient_by_a_coefficient_is_its_term_and_is_gauge_invariant(group):
    links, coefficients = links_of(group), numbers(1.2, -0.3, 0.1, 0.2).requires_grad_()
    terms = [lg.LoopAction([(SQUARE, [0] * k + [1])]) for k in range(3)] + [lg.LoopAction([(RECTANGLE, 1)])]
    turned = layouts.gauge_transform(links, layouts.random_elements((3, 4), group, seed=1, dtype=links.dtype))
    (grad,) = torch.autograd.grad(with_tensors(coefficients)(turned, 2.0).sum(), coefficients)
    assert_near(grad, torch.stack([term(links, 2.0).sum() for term in terms]))


def test_an_action_learns_its_coefficients_from_forces():
    links, target = links_of("U2"), lg.LoopAction.iwasaki()
    coefficients = [torch.nn.Parameter(numbers(0.0)), torch.nn.Parameter(numbers(0.0)[0].clone())]
    action, optimizer = (
        lg.LoopAction(zip((SQUARE, RECTANGLE), coefficients, strict=True)),
        torch.optim.LBFGS(coefficients),
    )

    def loss():
        optimizer.zero_grad()
        value = (action.force(links, 2.0, "U2") - target.force(links, 2.0, "U2")).square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    assert [c.item() for c in coefficients] == pytest.approx([c for _, (c,) in target.terms], abs=1e-5)


def test_chains_follow_the_coefficients_as_they_change():
    c = torch.nn.Parameter(numbers(0.3))
    action = lg.LoopAction([(SQUARE, c)])
    ours, wanted = (lg.Chains(links_of("U2", (4, 4)), "U2", seed=0, action=each) for each in (action, None))
    for value in 0.5, 2.0:
        c.data.fill_(value)
        for chains, beta in (ours, 2.0), (wanted, 2.0 * value):
            chains.hmc(beta, 0.1, 3)
            chains.heatbath(beta)
        assert_near((ours.links, ours.value(2.0)), (wanted.links, wanted.value(2.0 * value)), ulp=10_000)


@pytest.mark.cpu
def test_a_run_takes_the_coefficients_as_numbers():
    action = lg.LoopAction([(SQUARE, torch.ones(1, requires_grad=True))])
    ours, wanted = (
        lgmodel.sample(group="U2", beta=2, lattice=(4, 4), n=2, seed=0, action=each, method="hmc", progress=False)
        for each in (action, None)
    )
    assert torch.equal(ours.links, wanted.links)


def test_it_is_equal_only_to_itself_and_can_be_pickled():
    action, links = with_tensors(numbers(1.2, -0.3, 0.1, 0.2)), links_of("U2")
    copy = pickle.loads(pickle.dumps(action))
    assert len({action, action, copy, POLYNOMIAL}) == 3 and torch.equal(copy(links, 1.0), action(links, 1.0))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (torch.ones(2, 2), r"tensor of shape \(2, 2\)"),
        ((1.0, torch.ones(2)), r"tensor of shape \(2,\)"),
        (torch.tensor(1j), "complex64 tensor"),
        (torch.ones(0), "has no coefficients"),
        (torch.tensor([1, torch.inf]), "coefficients has NaN or infinite entries"),
    ],
)
def test_bad_coefficients_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        lg.LoopAction([(SQUARE, given)])(links_of("U2"), 1.0)
