"""The real numba-cuda and cuda.core, with the host in the place of the driver.

numba-cuda types, compiles and links each kernel, and cuda.core packs its arguments, all as for a
GPU. The launch then runs the IR that was given to NVVM, compiled for this processor, over the real
grid; `scheduler.c` gives the threads their turns. It refuses the launches that a driver refuses.
"""

import ctypes
import json
import math
import re
import subprocess
import tempfile
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import llvmlite.binding as llvm
import numpy as np

from tests.cuda import strict_cupy

REGISTERS = {"ntid": 1, "nctaid": 1, "tid": 0, "ctaid": 0}  # each with its value along z
FUNCTIONS = [(name, name, 1) for name in ("sin", "cos", "log", "sqrt", "fabs")]
FUNCTIONS += [("fmax", "maxnum", 2), ("fmin", "minnum", 2)]
WAITS = {"llvm.nvvm.barrier0": "host_barrier", "llvm.nvvm.shfl.sync.i32": "host.shuffle"}

# The IR travels behind the cubin, so that a process which finds a kernel on disk has both.
SEPARATOR = b"\0the host's part\0"

launches = []
"""For each launch, its `HostKernel`, stream and device."""
compilations = []
"""The name of each kernel that was compiled in this process."""


def _libdevice():
    """NVIDIA's mathematical functions as LLVM's own."""
    lines = []
    for kind, bits, suffix in (("double", 64, ""), ("float", 32, "f")):
        for name, native, count in FUNCTIONS:
            listed = ", ".join(f"{kind} %x{k}" for k in range(count))
            lines += [
                f"declare {kind} @llvm.{native}.f{bits}({listed})",
                f"define {kind} @__nv_{name}{suffix}({listed}) {{",
                f"%y = call {kind} @llvm.{native}.f{bits}({listed}) ret {kind} %y }}",
            ]
        finite, nan = ("finitef", "isnanf") if suffix else ("isfinited", "isnand")
        for name, test in ((finite, "oeq {0} %d, 0.0"), (nan, "uno {0} %x, %x")):
            lines += [
                f"define i32 @__nv_{name}({kind} %x) {{ %d = fsub {kind} %x, %x",
                f"%b = fcmp {test.format(kind)}  %y = zext i1 %b to i32 ret i32 %y }}",
            ]
    return lines


def _hardware():
    """The special registers and the shuffle, from what `scheduler.c` has."""
    lines = [
        "declare i32 @host_shuffle(i32, i32, i32, i32)",
        "define {i32, i1} @host.shuffle(i32 %mask, i32 %mode, i32 %x, i32 %lanes, i32 %clamp) {",
        "%y = call i32 @host_shuffle(i32 %mask, i32 %mode, i32 %x, i32 %lanes)",
        "%pair = insertvalue {i32, i1} {i32 0, i1 true}, i32 %y, 0  ret {i32, i1} %pair }",
    ]
    for name, along_z in REGISTERS.items():
        lines += [f"@host_{name} = external global [2 x i32]"]
        lines += [f"define i32 @host.{name}.z() {{ ret i32 {along_z} }}"]
        for k, axis in enumerate("xy"):
            lines += [
                f"define i32 @host.{name}.{axis}() {{",
                f"%p = getelementptr i32, ptr @host_{name}, i32 {k}",
                "%value = load i32, ptr %p  ret i32 %value }",
            ]
    return lines


def _body(entry):
    """A function that calls the kernel with what a driver gets: a pointer to each parameter."""
    kinds = list(enumerate(argument.type for argument in entry.arguments))
    parameters = ", ".join(f"{kind} %a{k}" for k, kind in kinds)
    return [
        f'declare void @"{entry.name}"({parameters})',
        "define void @body(ptr %given) {",
        *(
            f"%p{k} = getelementptr ptr, ptr %given, i32 {k}  %q{k} = load ptr, ptr %p{k}"
            f"  %a{k} = load {kind}, ptr %q{k}"
            for k, kind in kinds
        ),
        f'call void @"{entry.name}"({parameters}) ret void }}',
    ]


@cache
def _scheduler():
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("scheduler.c"), Path(folder, "scheduler.so")
        flags = ["-shared", "-fPIC", "-O2", "-Wall", "-U_FORTIFY_SOURCE"]
        subprocess.run(["cc", *flags, source, "-o", built], check=True)
        library = ctypes.PyDLL(built)  # which keeps the GIL, so that launches take turns
    for name in ("barrier", "shuffle", *REGISTERS):
        symbol = ctypes.c_int.in_dll(library, f"host_{name}")
        llvm.add_symbol(f"host_{name}", ctypes.addressof(symbol))
    library.host_run.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int
    return library


def _for_host(text):
    text = text.replace("llvm.nvvm.read.ptx.sreg.", "host.")
    for intrinsic, function in WAITS.items():
        text = text.replace(intrinsic, function)
    text = re.sub(r'^(target |@"?llvm\.used|!"?nvvm).*$', "", text, flags=re.MULTILINE)
    return llvm.parse_assembly(text)


def _width(parameter):
    """In bytes. cuda.core passes Python's own integers as pointers."""
    return np.asarray(parameter).itemsize if isinstance(parameter, np.generic) else 8


class HostKernel:
    """What `cuda.core.ObjectCode.from_cubin(binary).get_kernel(name)` gives."""

    def __init__(self, binary, name):
        self.cubin, _, stored = binary.partition(SEPARATOR)
        (self.name, texts), self._scheduler = json.loads(stored), _scheduler()
        self._waits = any(intrinsic in text for text in texts for intrinsic in WAITS)
        bound = re.search(r'"maxntidx", i32 (\d+)', "".join(texts))
        self._most_threads = int(bound[1]) if bound else 1024
        module, *others = map(_for_host, texts)
        for other in others:
            module.link_in(other)
        entry = module.get_function(name)
        sizes = {"i1": 1, "i8": 1, "i16": 2, "i32": 4, "float": 4}
        self._widths = [sizes.get(str(argument.type), 8) for argument in entry.arguments]
        support = "\n".join([*_libdevice(), *_hardware(), *_body(entry)])
        module.link_in(llvm.parse_assembly(support))
        missing = [f.name for f in module.functions if f.is_declaration]
        assert all(each.startswith(("llvm.", "host_")) for each in missing), missing
        machine = llvm.Target.from_default_triple().create_target_machine()
        passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
        passes.getModulePassManager().run(module, passes)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()

    def __call__(self, grid, block, parameters):
        from cuda.core._kernel_arg_handler import ParamHolder

        assert grid[2] == block[2] == 1
        assert 0 < grid[0] < 2**31
        assert 0 < grid[1] <= 65535
        assert 0 < math.prod(block) <= self._most_threads, "too many threads for this kernel"
        assert [*map(_width, parameters)] == self._widths
        assert sum(self._widths) <= 4096  # the room for a kernel's parameters
        for name, shape in (("host_ntid", block), ("host_nctaid", grid)):
            (ctypes.c_int * 2).in_dll(self._scheduler, name)[:] = shape[:2]
        packed, body = ParamHolder(parameters), self._engine.get_function_address("body")
        ended = self._scheduler.host_run(body, packed.ptr, self._waits)
        assert ended, f"some threads of {self.name} missed a barrier or a shuffle"


def _launch(stream, config, kernel, *parameters):
    assert strict_cupy.has_context(), "CUDA_ERROR_INVALID_CONTEXT"
    strict_cupy.events.append(("launch", kernel.name))
    launches.append((kernel, int(stream.handle), strict_cupy.current_device()))
    kernel(config.grid, config.block, parameters)


def _from_cubin(binary):
    assert binary.startswith(b"\x7fELF")
    return SimpleNamespace(get_kernel=lambda name: HostKernel(binary, name))


def install(patch):
    """Replace the few places where numba-cuda and Sable call the driver."""
    from cuda import core
    from numba.cuda.codegen import CUDACodeLibrary
    from numba.cuda.cudadrv import devices
    from numba.cuda.cudadrv.nvvm import llvm_replace

    def cubin_and_ir(library, link=CUDACodeLibrary.get_cubin):
        compilations.append(library.name)
        stored = json.dumps([library.name, [*map(llvm_replace, library.llvm_strs)]])
        return SimpleNamespace(code=bytes(link(library).code) + SEPARATOR + stored.encode())

    def context(number):
        capability = divmod(int(strict_cupy.Device.compute_capability), 10)
        return SimpleNamespace(device=SimpleNamespace(compute_capability=capability, id=0))

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    loaded = SimpleNamespace(module=SimpleNamespace(initialized=True))
    patch.setattr(devices._runtime, "get_or_create_context", context)
    patch.setattr(devices._runtime, "ensure_context", nullcontext)
    patch.setattr(CUDACodeLibrary, "get_cufunc", lambda library: loaded)
    patch.setattr(CUDACodeLibrary, "get_cubin", cubin_and_ir)
    patch.setattr(core, "ObjectCode", SimpleNamespace(from_cubin=_from_cubin))
    patch.setattr(core, "launch", _launch)
