"""Every variant of the Triton kernels that awkward shapes call for, compiled for two GPUs."""

import pytest

pytest.importorskip("triton")


@pytest.mark.parametrize(
    ("capability", "dtype", "shape"), [(80, "float64", "one row"), (90, "float32", "no units")]
)
def test_every_variant_compiles(capability, dtype, shape):
    from tests.kernels.build_for_gpu import build_and_check

    built = build_and_check(capability, dtype, shape)
    most = {key: max(entry[key] for entry in built) for key in ("registers", "spilled", "shared")}
    print(f"\nsm_{capability}, {dtype}, {shape}: {len(built)} variants, at most {most}")
