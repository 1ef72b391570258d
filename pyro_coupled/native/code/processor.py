"""What this processor offers."""

import llvmlite.binding as llvm


def _features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system, and then goes by the name
        return ""


def lane_count(features: str) -> int:
    """As many chains as one register holds in single precision."""
    present = features.split(",")
    if "+avx512f" in present:
        return 16
    return 8 if "+avx" in present else 4


NAME, FEATURES = llvm.get_host_cpu_name(), _features()
LANES = lane_count(FEATURES)
REGISTERS = 32 if {"+avx512f", "+neon"} & {*FEATURES.split(",")} else 16  # for vectors
