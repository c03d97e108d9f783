"""Count the loop steps in a row that a fit takes on an accelerator, by running that form here.

    python -m benchmarks.loop_steps

Each turn of each loop counts as one step. The fit is traced, and every choice by platform takes the
branch for CUDA. No accelerator is needed, and nothing is timed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

import lcjax

Counted = tuple[list[Any], Any]  # the outputs, and the steps


def run_as(platform: str, function: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    """The function's result in the form that it takes on `platform`, and its loop steps."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs, steps = jax.jit(partial(_run, platform, program))(*jax.tree.leaves(arguments))
    return jax.tree.structure(shapes).unflatten(outputs), int(steps)


def _run(platform: str, program: Any, *inputs: Any) -> Counted:
    jaxpr, steps = program.jaxpr, jnp.int32(0)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [a.val if isinstance(a, core.Literal) else known[a] for a in atoms]

    for equation in jaxpr.eqns:
        outputs, taken = _apply(platform, equation, read(equation.invars))
        known.update(zip(equation.outvars, outputs, strict=True))
        steps += taken
    return read(jaxpr.outvars), steps


def _apply(platform: str, equation: Any, inputs: list[Any]) -> Counted:
    name, given, run = equation.primitive.name, equation.params, partial(_run, platform)
    if name == "scan":
        return _scan(run, given, inputs)
    if name == "while":
        return _while(run, given, inputs)
    if name == "cond" and (choices := given.get("branches_platforms")):
        index = next(i for i, names in enumerate(choices) if names is None or platform in names)
        return run(given["branches"][index], *inputs[1:])
    if name == "cond":
        return lax.switch(inputs[0], [partial(run, b) for b in given["branches"]], *inputs[1:])
    for key in ("jaxpr", "call_jaxpr", "call"):
        if key in given:
            return run(given[key], *inputs)
    outputs = equation.primitive.bind(*inputs, **given)
    return outputs if equation.primitive.multiple_results else [outputs], 0


def _scan(run: Any, given: Any, inputs: list[Any]) -> Counted:
    if "num_consts" in given:
        fixed, carried = given["num_consts"], given["num_carry"]
    else:  # later versions of JAX describe the inputs by a tree
        fixed, carried, _ = map(len, given["ft_in"].unpack())

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], Counted]:
        outputs, steps = run(given["jaxpr"], *inputs[:fixed], *carry, *row)
        return outputs[:carried], (outputs[carried:], steps)

    first, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    last, (stacked, steps) = lax.scan(turn, first, rows, given["length"], given["reverse"])
    turns = -(-given["length"] // given["unroll"])
    return last + stacked, turns + steps.sum(dtype=jnp.int32)


def _while(run: Any, given: Any, inputs: list[Any]) -> Counted:
    tested, fixed = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]

    def holds(carry: list[Any]) -> Any:  # under vmap, one truth for each dataset
        return run(given["cond_jaxpr"], *inputs[:tested], *carry)[0][0]

    def turn(state: Counted) -> Counted:
        outputs, steps = run(given["body_jaxpr"], *inputs[tested:fixed], *state[0])
        going = holds(state[0])
        pairs = zip(outputs, state[0], strict=True)
        return [jnp.where(going.T, new.T, old.T).T for new, old in pairs], state[1] + 1 + steps

    first = [jnp.asarray(x) for x in inputs[fixed:]], jnp.int32(0)
    return lax.while_loop(lambda state: holds(state[0]).any(), turn, first)


def main() -> None:
    samples = np.random.default_rng(0).normal(size=(8, 1000)).astype(np.float32)
    for options in ({}, {"method": "tv", "eps": 0.1}):
        steps = run_as("cuda", partial(lcjax.fit, **options), samples)[1]
        print(f"{options or 'the default fit'}: {steps:,} steps for {len(samples)} datasets")


if __name__ == "__main__":
    main()
