"""Networks as a user would write them."""

import torch

import lgkernels as lg


class Mine(torch.nn.Module):
    def __init__(self, group="SU2", channels=3):
        super().__init__()
        self.group = group
        self.first, self.gate = lg.nn.BilinearConv(1, channels), lg.nn.Gate()
        self.second, self.strength = lg.nn.BilinearConv(channels, 2), torch.nn.Parameter(torch.tensor(0.5))
        self.unused = torch.nn.Parameter(torch.ones(2))
        self.register_buffer("calls", torch.tensor(0))
        with torch.no_grad():
            self.second.weight *= 0.1

    def forward(self, links, t):
        assert t.shape == (len(links),)
        own = self.second(links, self.gate(self.first(links, lg.plaquettes(links))))
        score = lg.layouts.from_anti_hermitian(own, self.group) + self.strength * lg.wilson_force(links, 1, self.group)
        return score * torch.exp(-20 * t**2 - 2 * t).view(-1, 1, 1, 1, 1)


class Changed(Mine):
    def __init__(self, change):
        super().__init__()
        self.change = change

    def forward(self, links, t):
        return self.change(super().forward(links, t), links)
