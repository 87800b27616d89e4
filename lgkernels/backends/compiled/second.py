"""Second derivatives. `<name>_second(directions, grad, *arguments)` is the backward pass of `<name>_backward`.

Where it gives None, the op's `of_other_ops` or else the reference is differentiated.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lgkernels.backends.compiled.base import Grads, of_mean_traces
from lgkernels.backends.compiled.lines import LineOps, squares
from lgkernels.backends.compiled.second_of_maps import Directions, SecondOfMaps
from lgkernels.formulas.gauge import lines
from lgkernels.geometry.loops import wilson_loops
from lgkernels.geometry.paths import Path, Sums, hops_of, one_line_each, varied
from lgkernels.groups import Group
from lgkernels.tracing.records import Formula

# A path is walked once for each of its links, while the reference takes a time in proportion to its length.
_LONGEST_VARIED = 32


class SecondOps(SecondOfMaps, LineOps):
    def wilson_line_second(self, directions: Directions, grad: Tensor, links: Tensor, path: Path) -> Grads | None:
        if len(hops_of(path)) > _LONGEST_VARIED:
            return None
        return self._of_sums(lines.itself, one_line_each([path]), *directions, grad, links, self._like(grad))

    def plaquettes_second(self, directions: Directions, grad: Tensor, links: Tensor) -> Grads:
        return self._of_sums(lines.itself, squares(links.shape[-3]), *directions, grad, links, self._like(grad))

    def staples_second(self, directions: Directions, grad: Tensor, links: Tensor) -> Grads:
        sums = wilson_loops(links.shape[-3]).staples
        return self._of_sums(lines.itself, sums, *directions, grad, links, self._like(grad))

    def wilson_action_second(self, directions: Directions, grad: Tensor, links: Tensor) -> Grads:
        sums, terms = (wilson_loops(links.shape[-3]).density,), self._reals(links, *links.shape[:-3], 1, 1)
        terms, of_links = self._of_sums(lines.mean_trace, sums, *directions, of_mean_traces(grad, links), links, terms)
        return self._lattice_sum(terms, links), of_links

    def wilson_force_second(self, directions: Directions, grad: Tensor, links: Tensor, group: Group) -> Grads:
        (of_loops,), sums = (
            self._grads(lines.force_of_loops_backward, grad, [links], group),
            wilson_loops(links.shape[-3]).through_links,
        )
        return self._of_sums(lines.force_of_loops, sums, *directions, of_loops, links, self._like(grad), group)

    def bilinear_conv_second(
        self, directions: Directions, grad: Tensor, links: Tensor, field: Tensor, weight: Tensor, size: int
    ) -> Grads | None:
        """The change of a layer that transports nothing is itself two such layers, on fields with more channels."""
        if size > 1:
            return None
        (_, of_field, of_weight), local, stored = directions, weight.shape[1] // 2, field.shape[-3]

        def layer(fields: Grads, weights: Grads, unit: Tensor) -> Grads:
            """Run one such layer. Return its value, and the gradients by each field and by two blocks of weights."""
            blocks = [each[..., :-1].unflatten(-1, (2, each.shape[-1] // 2)) for each in weights]
            given = links, torch.cat(fields, -3), torch.cat((torch.cat(blocks, -1).flatten(-2), unit), -1), 1
            value, *kept = self.bilinear_conv_keeping(*given, wanted := (False, True, True))
            _, of_fields, of_weights = self.bilinear_conv_backward(grad, *given, wanted, *kept)
            of_second = of_weights[..., :-1].unflatten(-1, (2, given[1].shape[-3]))[..., -stored:].flatten(-2)
            return value, *of_fields.tensor_split([-stored], -3), of_second, of_weights[..., -1:]

        # The right factors and the weights change, and then the left factors, among which the unit matrix does not.
        value, grad_field, _, right, _ = layer((field, of_field), (of_weight, weight), of_weight[..., -1:])
        changing = pad(weight[:, :-1], (0, 0, 0, 1))
        nothing = weight.new_zeros((*weight.shape[:2], 2 * local + 1))
        more, _, grad_more, *left = layer((of_field[..., :local, :, :], field), (nothing, changing), changing[..., -1:])
        grad_weight = pad(right, (0, 1)) + pad(torch.cat(left, -1)[:, :-1], (0, 0, 0, 1))
        return value + more, links.new_zeros(links.shape), grad_field + grad_more, grad_weight

    def _of_sums(
        self, formula: Formula, sums: Sums, direction: Tensor, grad: Tensor, links: Tensor, out: Tensor, *settings: Any
    ) -> Grads:
        """The second derivative of a formula that is linear in sums of lines. `grad` is the gradient by the sums."""
        dims, both = links.shape[-3], torch.cat((links, direction), -3)
        self._kernels.along_paths(formula, varied(sums, dims), both, [], [out], *settings, layers=2)
        return out, self._kernels.paths_backward(grad, varied(sums, dims), both, layers=2)[..., :dims, :, :]
