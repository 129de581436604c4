"""What this processor's vector unit is, as Numba will compile for it."""

import functools

from sable.versions import PrivateModule, private_parts_of


@functools.cache
def vector_bits() -> int:
    cpu_target = PrivateModule("numba.core.registry").cpu_target
    with private_parts_of("numba"):
        features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    return 512 if "+avx512f" in features else 256 if "+avx" in features else 128


def tile_width() -> int:
    """Scenarios in a tile: one register of FP32 numbers, so that an update's blocks never spill."""
    return vector_bits() // 32
