"""torch's generator, from all 64 bits of a seed."""

import numpy as np
import torch

# Where the Mersenne Twister's words lie in `Generator.get_state`, each in 64 bits.
_WORDS = slice(3, 3 + 624)


def seeded_generator(seed: int) -> torch.Generator:
    """A generator that depends on all bits of the seed. `manual_seed` alone would ignore the upper 32."""
    generator = torch.Generator().manual_seed(seed)
    if (whole := generator.initial_seed()) >= 2**32:
        state = generator.get_state()
        state.numpy().view(np.uint64)[_WORDS] = np.random.SeedSequence(whole).generate_state(624)
        generator.set_state(state)
    return generator
