"""A real Ray cluster of two nodes on this machine, which talks to nothing but loopback.

Import this module before Ray, which reads some of its settings on import.
"""

import os
import site
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

TOO_LATE = "ray" in sys.modules

os.environ.update(
    # Otherwise Ray finds its own address by connecting a socket to a public DNS server.
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    RAY_USAGE_STATS_ENABLED="0",
    # With statistics off, a head node still posts one report to say so.
    RAY_USAGE_STATS_REPORT_URL="",
    RAY_enable_metrics_collection="0",
    RAY_DATA_DISABLE_PROGRESS_BARS="1",
)


class Nodes:
    """Each node has a directory of its own, which its variable DISK names."""

    def __init__(self, cluster, disks, store_bytes):
        self.cluster, self.disks, self.store_bytes = cluster, disks, store_bytes
        self.running = {}

    def start(self, number):
        self.disks[number].mkdir(exist_ok=True)
        os.environ["DISK"] = str(self.disks[number])
        self.running[number] = self.cluster.add_node(
            node_ip_address="127.0.0.1",
            num_cpus=1,
            resources={"TPU": 0},  # a node with TPUs asks the cloud's metadata server about them
            object_store_memory=self.store_bytes,
            include_dashboard=False,
            no_monitor=True,
        )
        del os.environ["DISK"]

    def stop(self, number):
        self.cluster.remove_node(self.running.pop(number))

    def up(self):
        """Starts both nodes, and connects this process to the first."""
        import ray

        self.start(0)
        self.start(1)
        ray.init(address=self.cluster.address, logging_level="error")

    def down(self):
        import ray

        ray.shutdown()
        self.cluster.shutdown()


@contextmanager
def two_nodes(store_bytes=200 << 20):
    """Yields the running cluster's `Nodes`."""
    if TOO_LATE:
        raise RuntimeError("Ray was imported before the settings that keep it on loopback")
    from ray.cluster_utils import Cluster

    with tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True) as home:
        # Even with statistics and the dashboard off, a head node asks three cloud metadata
        # servers where it runs, unless it finds this file in its home directory.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        with patch.dict(os.environ, HOME=home, RAY_TMPDIR=home, PYTHONUSERBASE=site.getuserbase()):
            nodes = Nodes(Cluster(), [Path(home, "disk0"), Path(home, "disk1")], store_bytes)
            try:
                nodes.up()
                yield nodes
            finally:
                nodes.down()
