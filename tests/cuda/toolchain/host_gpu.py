"""The real numba-cuda with the host in the place of the driver.

numba-cuda types, compiles and links each kernel and marshals its arguments, all as for a GPU.
The launch then runs the IR that it gave to NVVM, compiled for this processor, one thread after
another over the real grid. At a barrier a thread gives way to the next; `team.c` does that.
"""

import ctypes
import math
import re
import subprocess
import tempfile
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import llvmlite.binding as llvm

from tests.cuda import strict_cupy

CAPABILITY = (8, 9)
BARRIER = "llvm.nvvm.barrier0"
REGISTERS = [f"{name}.{axis}" for name in ("ntid", "nctaid", "tid", "ctaid") for axis in "xy"]
FUNCTIONS = [(name, name, 1) for name in ("sin", "cos", "log", "sqrt", "fabs")]
FUNCTIONS += [("fmax", "maxnum", 2), ("fmin", "minnum", 2)]


def _libdevice():
    """NVIDIA's mathematical functions as LLVM's own, and the axis that no launch uses."""
    lines = ["@thread = global i32 0", "@shape = global [4 x i32] zeroinitializer"]
    for name, value in (("ntid", 1), ("nctaid", 1), ("tid", 0), ("ctaid", 0)):
        lines.append(f"define i32 @host.{name}.z() {{ ret i32 {value} }}")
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
    return "\n".join(lines) + "\n"


@cache
def _team():
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("team.c"), Path(folder, "team.so")
        subprocess.run(["cc", "-shared", "-fPIC", "-O2", "-Wall", source, "-o", built], check=True)
        team = ctypes.CDLL(built)
    llvm.add_symbol("team_barrier", ctypes.cast(team.team_barrier, ctypes.c_void_p).value)
    team.team_run.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int, ctypes.c_int
    return team


launches = []
kernels = {}


def _register(number, name):
    """A block's or grid's size, or the digit of `@thread` that counts within it."""
    sizes = "".join(
        f"%p{k} = getelementptr i32, ptr @shape, i32 {k}  %s{k} = load i32, ptr %p{k}\n"
        for k in range(4)
    )
    digits = "%r0 = load i32, ptr @thread\n" + "".join(
        f"%s{k + 4} = urem i32 %r{k}, %s{k}  %r{k + 1} = udiv i32 %r{k}, %s{k}\n" for k in range(4)
    )
    return f"define i32 @host.{name}() {{ {sizes} {digits} ret i32 %s{number} }}\n"


def _every_thread(entry):
    """A function that calls the kernel for each thread, last first: no order is promised."""
    parameters = ", ".join(f"{arg.type} %a{k}" for k, arg in enumerate(entry.arguments))
    return f"""
declare void @"{entry.name}"({parameters})
define void @run(i32 %count, {parameters}) {{
start: br label %next
next:
  %left = phi i32 [%count, %start], [%thread, %next]
  %thread = sub i32 %left, 1
  store i32 %thread, ptr @thread
  call void @"{entry.name}"({parameters})
  %more = icmp sgt i32 %thread, 0
  br i1 %more, label %next, label %end
end: ret void
}}"""


def _by_teams(entry):
    """A `run` that only stores the arguments, and a `body` that calls the kernel with them."""
    kinds = list(enumerate(argument.type for argument in entry.arguments))
    parameters = ", ".join(f"{kind} %a{k}" for k, kind in kinds)
    return "\n".join(
        [
            *(f"@a{k} = global {kind} zeroinitializer" for k, kind in kinds),
            f'declare void @"{entry.name}"({parameters})',
            f"define void @run(i32 %count, {parameters}) {{",
            *(f"store {kind} %a{k}, ptr @a{k}" for k, kind in kinds),
            "ret void } define void @body() {",
            *(f"%a{k} = load {kind}, ptr @a{k}" for k, kind in kinds),
            f'call void @"{entry.name}"({parameters}) ret void }}',
        ]
    )


class HostKernel:
    def __init__(self, library):
        library.get_cubin()  # the real link must succeed too
        self.name, self.library = library.name, library
        module, *others = map(self._for_host, library.llvm_strs)
        entry = next(f for m in (module, *others) for f in m.functions if self._is_entry(f))
        self._widths = [str(argument.type) for argument in entry.arguments]
        support = "".join(_register(*register) for register in enumerate(REGISTERS))
        self._team = _team() if any(BARRIER in text for text in library.llvm_strs) else None
        driver = _by_teams(entry) if self._team else _every_thread(entry)
        support = llvm.parse_assembly(_libdevice() + support + driver)
        for other in (*others, support):
            module.link_in(other)
        missing = [f.name for f in module.functions if f.is_declaration and "llvm." not in f.name]
        assert set(missing) <= {"team_barrier"}, f"_libdevice lacks {missing}"
        machine = llvm.Target.from_default_triple().create_target_machine()
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()

    def _is_entry(self, function):
        return function.name == self.library._entry_name and not function.is_declaration

    @staticmethod
    def _for_host(text):
        from numba.cuda.cudadrv.nvvm import llvm_replace

        text = llvm_replace(text).replace("llvm.nvvm.read.ptx.sreg.", "host.")
        text = text.replace(BARRIER, "team_barrier")
        text = re.sub(r'^(target |@"?llvm\.used|!"?nvvm).*$', "", text, flags=re.MULTILINE)
        return llvm.parse_assembly(text)

    def __call__(self, grid, block, arguments):
        assert grid[2] == block[2] == 1
        assert 0 < grid[1] <= 65535
        assert 0 < math.prod(block) <= 1024
        values = [*map(_by_value, arguments)]
        widths = [{"i1": 1, "i8": 1}.get(kind, 8) for kind in self._widths]
        assert [*map(ctypes.sizeof, values)] == widths
        assert sum(widths) <= 4096  # the room for a kernel's parameters
        shape = (ctypes.c_int32 * 4).from_address(self._engine.get_global_value_address("shape"))
        shape[:] = *block[:2], *grid[:2]
        run = ctypes.CFUNCTYPE(None, ctypes.c_int32, *map(type, values))
        run(self._engine.get_function_address("run"))(math.prod(shape), *values)
        if self._team:
            body = self._engine.get_function_address("body")
            thread = self._engine.get_global_value_address("thread")
            stuck = self._team.team_run(body, thread, math.prod(grid), math.prod(block))
            assert not stuck, f"some threads of {self.name} missed a barrier"


def _by_value(argument):
    """As cuda.core passes Python's own numbers."""
    if isinstance(argument, bool):
        return ctypes.c_bool(argument)
    return ctypes.c_int64(argument) if isinstance(argument, int) else argument


def _launch(stream, config, kernel, *arguments):
    strict_cupy.events.append("launch")
    launches.append((kernel.name, int(stream.handle), strict_cupy.current_device()))
    kernel(config.grid, config.block, arguments)


def _load(library):
    if id(library) not in kernels:
        kernels[id(library)] = HostKernel(library)
    module = SimpleNamespace(initialized=True)
    return SimpleNamespace(kernel=kernels[id(library)], module=module)


def install(patch):
    """Replace the few places where numba-cuda calls the driver."""
    from numba.cuda import codegen, dispatcher
    from numba.cuda.cudadrv import devices, driver

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    context = SimpleNamespace(device=SimpleNamespace(compute_capability=CAPABILITY, id=0))
    context.create_external_stream = partial(driver.Context.create_external_stream, context)
    patch.setattr(devices._runtime, "get_or_create_context", lambda number: context)
    patch.setattr(devices._runtime, "ensure_context", nullcontext)
    patch.setattr(codegen.CUDACodeLibrary, "get_cufunc", _load)
    patch.setattr(dispatcher, "launch", _launch)
