"""What this processor's vector unit is, as Numba will compile for it."""

import functools

from sable.versions import PrivateModule, private_parts_of


@functools.cache
def _features() -> list[str]:
    cpu_target = PrivateModule("numba.core.registry").cpu_target
    with private_parts_of("numba"):
        return list(cpu_target.target_context.codegen().magic_tuple()[2].split(","))


def vector_bits() -> int:
    return 512 if "+avx512f" in _features() else 256 if "+avx" in _features() else 128


def has_fast_last_cache() -> bool:
    """Whether a tile that spills from a core's own cache loses little.

    That is so on AMD's processors, whose cores share the last cache in small groups, but not on
    Intel's Xeons. Only AMD has SSE4a, which tells even where a virtual machine hides the model.
    """
    return "+sse4a" in _features()


def tile_width() -> int:
    """Scenarios in a tile: one register of FP32 numbers, so that an update's blocks never spill."""
    return vector_bits() // 32
