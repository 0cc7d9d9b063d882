"""Compiles for an A100 with no GPU present, and counts what the compiled code would launch."""

import collections
import math
import re

import jax
from jax.experimental import topologies

A100 = """
platform_name: "CUDA" device_description_str: "A100"
gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: 85100068864 memory_bandwidth: 2039040000000 l2_cache_size: 41943040
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}
"""
KINDS = {"fusion": "kernels", "custom-call": "kernels", "sort": "kernels", "copy": "copies"}
CALLED = r"(?:body=|to_apply=|branch_computations=\{)([%\w.\-, ]+?)(?:\}|, [a-z]|$)"


def a100():
    """A device that can be compiled for, but runs nothing."""
    jax.devices()  # Loads the plugin.
    return topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices[0]


def _bytes(shapes):
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n) for bits, sizes in arrays)


class Program:
    """The optimised text of a compiled function."""

    def __init__(self, compiled):
        self._bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", compiled.as_text(), re.M | re.S))

    def counts(self, name):
        """For one pass through a body. A loop of unknown length, or a branch, is a wait and is entered once."""
        found = collections.Counter()
        for shapes, operation, rest in re.findall(r" = (.*?) ([a-z-]+)\((.*)$", self._bodies[name], re.M):
            if operation in KINDS:
                found.update({KINDS[operation]: 1, "bytes": _bytes(shapes)})
            elif operation in ("while", "call", "conditional"):
                turns = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                found["waits"] += operation != "call" and not turns
                for names in re.findall(CALLED, rest):
                    for inner in re.findall(r"%([\w.\-]+)", names):
                        found.update({k: n * int(turns[1] if turns else 1) for k, n in self.counts(inner).items()})
        return found

    def main_loop(self):
        """The counts for one turn of the loop that launches most, of those that the host must wait for."""
        loops = [line for body in self._bodies.values() for line in re.findall(r"^.* while\(.*$", body, re.M)]
        turns = [self.counts(re.search(r"body=%([\w.\-]+)", l)[1]) for l in loops if "known_trip_count" not in l]
        return max(turns, key=lambda found: found["kernels"]) + collections.Counter(waits=1)

    def waits_in_chunks(self):
        """The waits inside loops of known length, each of which would break a CUDA graph."""
        loops = [line for body in self._bodies.values() for line in re.findall(r"^.* while\(.*$", body, re.M)]
        return sum(self.counts(re.search(r"body=%([\w.\-]+)", l)[1])["waits"] for l in loops if "known_trip_count" in l)
