"""Count a GPU program's kernel launches and its waits for the host, from its optimised HLO."""

import functools
import re
from typing import NamedTuple

# Instructions that only name buffers, or that end what another began. They launch no kernel.
_FREE = re.compile("parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|.*-done")
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
# The word after the result's shape, as in `%add.1 = f32[8]{0} add(%a, %b)`.
_OPCODE = re.compile(r" = .*?[\]})] ([a-z0-9-]+)\(")
_KNOWN_TURNS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


class Count(NamedTuple):
    launches: int  # of kernels, copies and library calls
    waits: (
        int  # for a loop's test or a branch's index, which the host must read before it can go on
    )


def count(hlo: str, turns: int) -> Count:
    """An estimate for one run. Each kernel counts, even if a CUDA graph would launch many at once.

    A `while` with no known trip count is taken to run `turns` times, and a `conditional` to take
    the branch with the most launches.
    """
    found = _COMPUTATION.findall(hlo)
    bodies = {name: body for _, name, body in found}

    @functools.cache
    def of_computation(name: str) -> Count:
        counts = [of_instruction(line) for line in bodies[name].splitlines() if " = " in line]
        return Count(*map(sum, zip(*counts, strict=True)))

    def of_instruction(line: str) -> Count:
        opcode = _OPCODE.findall(line)[0]

        def called(attribute: str) -> list[Count]:
            names = " ".join(re.findall(rf"{attribute}=(\{{.*?\}}|\S+)", line))
            return [of_computation(name) for name in re.findall(r"%([\w.-]+)", names)]

        if opcode == "while":
            (body,), (test,) = called("body"), called("condition")
            if known := _KNOWN_TURNS.search(line):  # the host counts, and runs no test
                return Count(*(int(known[1]) * each for each in body))
            launches = turns * body.launches + (turns + 1) * test.launches
            return Count(launches, turns * body.waits + turns + 1)
        if opcode == "conditional":
            longest = max(called("_computations?"))  # true_, false_ or branch_computations
            return Count(longest.launches, longest.waits + 1)
        if opcode in ("call", "async-start"):
            return called("(?:to_apply|calls)")[0]
        return Count(0 if _FREE.fullmatch(opcode) else 1, 0)

    return of_computation(next(name for is_entry, name, _ in found if is_entry))
