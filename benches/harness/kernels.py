"""Collects the speeds of the SIMD kernels on each instruction set.

The instruction sets that this CPU has are timed by the Rust benchmark in `benches/kernels`. For ARM's NEON, that
benchmark is cross-compiled, and llvm-mca estimates the cycles of each kernel's inner loop. Work is counted in *terms*,
where a term is one multiplication of two vector components.
"""

import json
import os
import re
import shutil
import subprocess
from collections.abc import Iterator

from .ours import ROOT, Bench
from .sweeps import Result

BENCH = ("bench", "--quiet", "--package", "rnnd-bench-kernels")
# The ARM core that llvm-mca simulates. LLVM has a model of it from version 17 on.
MODEL = "neoverse-v1"
# A kernel is compiled once for each variant of NEON. This maps a variant's name in the results to its name in the
# symbols of those compiled copies.
BACK_ENDS = {"neon": "neon_dot", "neon-without-dot": "neon"}
# For each line of the table of estimates, a regular expression for the name of the function that holds the kernel's
# loop. `{}` stands for a value of `BACK_ENDS`.
FUNCTIONS = {
    "`f32` product: a pair": r"::pair::resolve::{}::<.*FloatSum<f32, false>",
    "`f32` product: many against many": r"::many_to_many::resolve::{}::<.*FloatSum<f32, false>",
    "`f16` product: many against many": r"::many_to_many::resolve::{}::<.*FloatSum<half::binary16::f16, false>",
    "`i8` product: a pair": r"::pair::resolve::{}::<.*ByteProduct<true>",
    "`i8` product: many against many": r"::many_to_many::resolve::{}::<.*ByteProduct<true>",
    "7-bit codes": r"kernels::codes::bytes::{}::<",
    "seeding tile": r"Tile>::fill::{}::<",
    "projection": r"ByteMatrix>::add_products\w*::{}::<",
}
# NEON without dot products is the target's baseline, so the compiler inlines that variant of these kernels. Their loops
# are then found in the callers that these patterns match.
CALLERS = {
    "7-bit codes": r"^kernels::codes::code_distances::\{closure#0\}::\{closure#0\}$",
    "seeding tile": r"Tile>::fill$",
    "projection": r"ByteMatrix>::add_products\w*$",
}
# The number of terms that one instruction computes, keyed by a pattern for its mnemonic and the lanes of its result.
TERMS = {r"fmla\s+v\d+\.4s": 4, r"[su]dot\s": 16, r"[su]m(ull|lal)2?\s+v\d+\.8h": 8}
ITERATIONS = 200

# A function's instructions, each as its address and its assembly text.
Code = list[tuple[int, str]]


def llvm(tool: str) -> str:
    for name in (f"{tool}-{version}" for version in range(30, 16, -1)):
        if shutil.which(name):
            return name
    raise SystemExit(f"the estimates need {tool} 17 or later, as in Debian's llvm-19")


def arm_functions() -> list[tuple[str, Code]]:
    """Compiles the Rust benchmark for 64-bit ARM, and returns the name and the instructions of each function in it."""
    # This mangling keeps the type parameters, which tell the kernels apart.
    environment = os.environ | {"RUSTFLAGS": "-C symbol-mangling-version=v0"}
    command = [str(ROOT / ".ci/cargo-aarch64"), *BENCH, "--no-run", "--message-format=json"]
    messages = map(json.loads, subprocess.check_output(command, cwd=ROOT, env=environment).splitlines())
    program = next(message["executable"] for message in messages if message.get("executable"))
    options = ["--disassemble", "--demangle", "--no-show-raw-insn", "--mattr=+dotprod"]
    functions: list[tuple[str, Code]] = []
    for line in subprocess.check_output([llvm("llvm-objdump"), *options, program], text=True).splitlines():
        if head := re.fullmatch(r"[0-9a-f]+ <(.*)>:", line):
            functions.append((head[1], []))
        elif instruction := re.match(r" +([0-9a-f]+):\s+(.*?)( <.*| +//.*)?$", line):
            functions[-1][1].append((int(instruction[1], 16), instruction[2]))
    return functions


def inner_loops(code: Code) -> Iterator[list[str]]:
    """Yields the instructions of each loop that holds no other loop.

    Each jump's target address is replaced by the label `start`, so that llvm-mca can assemble the loop by itself.
    """
    last_loop_end = 0
    for end, instruction in code:
        jump = re.fullmatch(r"(?:b|b\.\w+|cbn?z|tbn?z)\s.*0x([0-9a-f]+)", instruction)
        if jump and (start := int(jump[1], 16)) <= end:
            if start > last_loop_end:
                body = (text for address, text in code if start <= address <= end)
                yield [re.sub(r"(?<=\s)0x[0-9a-f]+$", "start", text) for text in body]
            last_loop_end = end


def terms(loop: list[str]) -> int:
    return sum(count for text in loop for pattern, count in TERMS.items() if re.match(pattern, text))


def estimate(functions: list[tuple[str, Code]], pattern: str) -> Result:
    """Returns the terms and the estimated cycles of one iteration of a kernel's loop.

    That loop is taken to be the inner loop with the most terms, among the functions whose names match `pattern`.
    """
    loops = (loop for name, code in functions if re.search(pattern, name) for loop in inner_loops(code))
    loop = max(loops, key=terms)
    command = [llvm("llvm-mca"), "-mtriple=aarch64", f"-mcpu={MODEL}", f"-iterations={ITERATIONS}", "-json"]
    report = json.loads(subprocess.check_output(command, input="\n".join(["start:", *loop]), text=True))
    return {"terms": terms(loop), "cycles": report["CodeRegions"][0]["SummaryView"]["TotalCycles"] / ITERATIONS}


def measure(_: Bench) -> Result:
    functions = arm_functions()
    estimates = {}
    for back_end, copy in BACK_ENDS.items():
        patterns = {line: pattern.format(copy) for line, pattern in FUNCTIONS.items()}
        patterns |= CALLERS if copy == "neon" else {}
        estimates[back_end] = {line: estimate(functions, pattern) for line, pattern in patterns.items()}
    table = subprocess.check_output(["cargo", *BENCH, "--", "--summary"], cwd=ROOT, text=True)
    return {"table": table, "estimates": estimates}
