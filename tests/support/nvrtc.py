"""Compiling kernels as CuPy would, with no GPU, and reading what comes out."""

import re
import subprocess
import tempfile
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import cupy
from cupy._core import _kernel, core
from cupy.cuda import nvrtc

from gpurobin.backends.cuda import make_kernel

GLOBAL = re.compile("LDG|STG|ATOMG|RED")
FLOAT64 = re.compile(r"^(DADD|DMUL|DFMA|DSETP|DMNMX)|\.F64|64H")


@dataclass
class Build:
    log: str
    cubin: bytes

    def usage(self, kernel):
        """Registers, and bytes spilled, on the stack and in shared memory."""
        block = self.log.split(f"Compiling entry function '{kernel}'")[1]
        frame = re.search(r"(\d+) bytes stack frame, (\d+) bytes spill stores", block)
        registers = int(re.search(r"Used (\d+) registers", block)[1])
        shared = re.search(r"Used .*?(?:(\d+) bytes smem|\n)", block)[1]
        sizes = {"spilled": int(frame[2]), "stack": int(frame[1]), "shared": int(shared or 0)}
        return {"registers": registers} | sizes

    def disassembly(self, *flags):
        tool = next(f for f in metadata.files("nvidia-cuda-nvdisasm") if f.name == "nvdisasm")
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "k.cubin").write_bytes(self.cubin + b"\0")  # CuPy drops the last byte
            command = [tool.locate(), *flags, Path(folder, "k.cubin")]
            return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def loops(self, kernel):
        """The opcodes of each loop, longest first. Ways out that lie within one are not of it."""
        text = self.disassembly("-c").split(f".text.{kernel}:")[1].split("//-----")[0]
        labels, opcodes, jumps, dead_ends = {}, [], {}, set()
        for line in text.splitlines():
            if label := re.match(r"(\.L\w+):", line):
                labels[label[1]] = len(opcodes)
            elif found := re.search(r"\*/\s+(@!?U?P\w+ )?([A-Z][\w.]*)(.*);", line):
                predicate, opcode, operands = found.groups()
                if opcode.startswith("BRA") and (target := re.search(r"\((\.L\w+)\)", operands)):
                    jumps[len(opcodes)] = target[1]
                if opcode in ("BRA", "EXIT") and not predicate and "," not in operands:
                    dead_ends.add(len(opcodes))
                opcodes.append(opcode)
        sources = {i: [] if i - 1 in dead_ends else [i - 1] for i in range(len(opcodes))}
        for i, label in jumps.items():
            sources[labels[label]].append(i)

        loops = []
        for head in {labels[label] for i, label in jumps.items() if labels[label] <= i}:
            pending = [i for i in sources[head] if i >= head]
            members, last = {head}, max(pending)
            while pending:
                if head < (i := pending.pop()) <= last and i not in members:
                    members.add(i)
                    pending += sources[i]
            loops.append([opcodes[i] for i in sorted(members)])
        return sorted(loops, key=len, reverse=True)

    def hot_loop(self):
        """In 1D, the unrolled loop over whole groups of four steps: the shortest that draws random
        numbers and touches no memory."""
        loops = [loop for loop in self.loops("gr_advance") if not any(map(GLOBAL.match, loop))]
        return [loop for loop in loops if sum("WIDE" in op or ".HI" in op for op in loop) > 15][-1]


def compile_source(source, options, architecture, output=nvrtc.getCUBIN):
    options = core.assemble_cupy_compiler_options(tuple(options))
    for name in ("add_runtime_include_dirs", "add_cupy_include_dirs"):  # apart since CuPy 14.3
        options = getattr(core, name, tuple)(options)
    options += ("-ftz=true", f"-arch={architecture}", "--device-as-default-execution-space")
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*options, "--ptxas-options=-v"])
        return Build(nvrtc.getProgramLog(program), output(program))
    except nvrtc.NVRTCError:
        raise AssertionError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)


def build_raw(program, architecture, output=nvrtc.getCUBIN):
    """All RawKernels of a program, from the real CuPy object's own source and options."""
    name = next(name for name, entry in program.entries.items() if entry.style != "MAP_")
    kernel = make_kernel(cupy, program, name)
    return compile_source(kernel.code, kernel.options, architecture, output)


def build_map(program, name, architecture):
    """An ElementwiseKernel, in the source that CuPy itself generates around the body."""
    kernel = make_kernel(cupy, program, name)
    out = program.entries[name].out
    arrays = [
        _kernel._ArgInfo(1, cupy.ndarray, dtype, ndim, True, True)
        for dtype, ndim in ((cupy.dtype("uint8"), 1), (out, 2 if name == "draw" else 1))
    ]
    indexer = _kernel._ArgInfo(2, cupy._core._carray.Indexer, None, 1, True, True)
    types = _kernel._TypeMap(())
    body = _kernel._get_elementwise_kernel_code(
        (*arrays, indexer), types, kernel.params, kernel.operation, kernel.name, kernel.preamble
    )
    header = (
        "#include <cupy/complex.cuh>\n#include <cupy/carray.cuh>\n#include <cupy/atomics.cuh>\n"
    )
    return compile_source(header + body, kernel.kwargs["options"], architecture)
