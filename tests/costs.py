"""Costs that noise cannot move. `make costs` writes them into the table that `test_costs.py` holds them to."""

import gc
import json
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import torch
from torch.profiler import profile

import lgkernels as lg
import lgmodel
from benchmarks.test_steps import score_of
from lgkernels.chains import GROUPS, ActionForce, Batch, Chains
from lgmodel.models.diffusion import noise_scale, score_matching_loss
from lgmodel.support.op_calls import OP_CALLS, RandomFields, exists

TABLE = Path(__file__).with_suffix(".json")
# Any x86 processor of the last ten years runs this code, so the counts are the same on all.
HASWELL = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+f16c,+lzcnt,+popcnt,+sse4.2"}


def updates(chains):
    """Ten steps of each kind."""
    small, wide, force = score_of("u2-small")[0], score_of("u2-paper")[0], ActionForce(18.0)
    return {
        "Langevin, u2-small": partial(chains.langevin, 0.0, 1e-3, 10, drift=small),
        "Langevin, u2-paper": partial(chains.langevin, 0.0, 1e-3, 10, drift=wide),
        "Langevin, force": partial(chains.langevin, 0.0, 1e-3, 10, drift=force),
        "adjusted, force": partial(chains.adjusted_steps, 18.0, 1e-3, 10, force),
        "leapfrog": partial(chains.hmc, 18.0, 0.01, 10),
    }


def cpu_work():
    def both_ways(call):
        values = call.values(inputs := [each.requires_grad_() for each in call.inputs(batch.dtype)])
        if values[0].requires_grad:
            torch.autograd.grad(values, inputs, [each.detach() for each in values])

    def loss_gradient():
        torch.autograd.grad(score_matching_loss(model, links, t, noise_scale(t), noise).mean(), [*model.parameters()])

    fields = RandomFields(batch := Batch(group=GROUPS["U2"], lattice=(16, 16), seed=0, size=2))
    model, t, links, noise = lgmodel.load_model("u2-small"), torch.full((2,), 0.1), fields.links(), fields.algebra()
    (chains := Chains.blank(batch)).randomize()
    work = {name: partial(both_ways, make(fields)) for name, make in OP_CALLS.items() if exists(name, batch)}
    return work | updates(chains) | {"the loss and its gradient": loss_gradient}


def host_costs(call):
    """Of a second call: those of torch's operators, how many of them allocate, and those of our own functions."""
    own, packages = Counter(), tuple(str(Path(each.__file__).parent) for each in (lg, lgmodel))

    def note(frame, event, _):
        # Comprehensions and generators count differently in each version of Python.
        own[event] += frame.f_code.co_filename.startswith(packages) and not frame.f_code.co_name.startswith("<")

    call()
    with profile() as watched:
        # The collector would close generators that other work has left, and each would count as a call.
        gc.disable()
        sys.setprofile(note)
        try:
            call()
        finally:
            sys.setprofile(None)
            gc.enable()
    names = [event.name for event in watched.events() if event.name.startswith("aten::")]
    allocations = sum(name in ("aten::empty", "aten::empty_strided") for name in names)
    return {"torch calls": len(names), "allocations": allocations, "own calls": own["call"]}


def cpu_calls():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return {name: host_costs(call) for name, call in cpu_work().items()}
    finally:
        torch.set_num_threads(threads)


def _compile_and_count():
    from numba.core.dispatcher import Dispatcher

    wanted, found = {"expm", "group_exp", "wilson_action", "bilinear_conv", "Langevin, u2-small", "leapfrog"}, {}
    work = {name: call for name, call in cpu_work().items() if name in wanted}
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher) and each.targetoptions.get("nogil")]
    for name, call in work.items():
        before = {(kernel, signature) for kernel in kernels for signature in kernel.signatures}
        call()
        new = [
            kernel.inspect_asm(each) for kernel in kernels for each in kernel.signatures if (kernel, each) not in before
        ]
        vector = [line for text in new for line in text.splitlines() if "%ymm" in line]
        found[name] = {
            "instructions": len(vector),
            "spills": sum(bool(re.search(r"\(%r[sb]p\)", line)) for line in vector),
        }
    print(json.dumps(found))


def cpu_kernels():
    """The vector instructions of the kernels that each piece of work adds, and those among them that use the stack."""
    with tempfile.TemporaryDirectory() as cache:
        script, environment = f"import {__spec__.name} as c; c._compile_and_count()", os.environ | HASWELL
        run = subprocess.run(
            [sys.executable, "-c", script],
            env=environment | {"NUMBA_CACHE_DIR": cache},
            cwd=TABLE.parents[1],
            capture_output=True,
            text=True,
        )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def triton_calls():
    from tests.lgkernels.backends.triton.launches import recorded, triton_chains
    from tests.lgkernels.backends.triton.stubs import host_calls_of_the_main_job

    found = {"a batch of the main job": {"host calls": len(host_calls_of_the_main_job())}}
    for extent in 16, 32:
        with recorded() as launches:
            chains = triton_chains(
                Batch(group=GROUPS["U2"], lattice=(extent, extent), seed=0, size=8, device=torch.device("meta"))
            )
            for name, call in updates(chains).items():
                launches.clear()
                costs = host_costs(call)
                found[f"{name}, {extent}×{extent}"] = {
                    "launches": len(launches) // 2,
                    "torch calls": costs["torch calls"],
                }
    return found


def triton_kernels():
    """For sm_90. A name's variants count on."""
    from tests.lgkernels.backends.triton.compiler import in_new_process

    found = {}
    su3 = {"group": "SU3", "lattice": (4, 4, 4, 4)}
    for work, hidden, batch in ("sampler", 16, {}), ("main_job", 4, {}), ("layer_backward", 0, su3):
        seen, kernels = Counter(), in_new_process("sm_90", work, hidden, count_instructions=True, **batch)
        for kernel in {each["hash"]: each for each in kernels}.values():
            seen[name := f"{kernel['name']}, {batch.get('group', f'{hidden} channels')}"] += 1
            found[f"{name}, {seen[name]}"] = {key: kernel[key] for key in ("instructions", "registers", "stack")}
    return found


def triton_sectors():
    """None without the emulator."""
    from tests.lgkernels.backends.triton import sectors

    return sectors.in_new_process() if sectors.EMULATOR.is_dir() else None


# name: how it is measured, and the package whose version decides it
SECTIONS = {
    "cpu calls": (cpu_calls, "torch"),
    "cpu kernels": (cpu_kernels, "llvmlite"),
    "triton calls": (triton_calls, "torch"),
    "triton kernels": (triton_kernels, "triton"),
    "triton sectors": (triton_sectors, "triton"),
}


def version_of(package):
    return __import__(package).__version__.partition("+")[0]


def main():
    table = json.loads(TABLE.read_bytes())
    for name, (measure, package) in SECTIONS.items():
        if found := measure():
            table[name] = {"version": version_of(package)} | found
    rows = (
        ",\n".join(f"    {json.dumps({key: row}, ensure_ascii=False)[1:-1]}" for key, row in each.items())
        for each in table.values()
    )
    TABLE.write_text(
        "{\n" + ",\n".join(f'  "{name}": {{\n{text}\n  }}' for name, text in zip(table, rows, strict=True)) + "\n}\n",
        "utf-8",
    )


if __name__ == "__main__":
    os.environ["TRITON_INTERPRET"] = "1"
    main()
