"""The process behind `tests.servers.RayNodes`. It ends its nodes when standard input closes."""

import os
import sys

import chanlab.platform  # noqa: F401 (switches off Ray's usage reports)

NODE = {"object_store_memory": 2**27, "node_ip_address": "127.0.0.1", "include_log_monitor": False}


def main():
    from ray.autoscaler.v2.sdk import get_cluster_resource_state
    from ray.cluster_utils import Cluster

    cluster = Cluster(shutdown_at_exit=True)
    head = cluster.add_node(num_cpus=0, include_dashboard=False, **NODE)
    print("answer", cluster.address, flush=True)
    workers = []
    for line in sys.stdin:
        word = line.strip()
        answer = "done"
        if word == "add-without-memory":
            os.environ["RAY_memory_usage_threshold"] = "0.0001"  # noqa: SIM112 (Ray's spelling)
        if word.startswith("add"):
            workers.append(cluster.add_node(num_cpus=1, **NODE))
        elif word == "remove":
            cluster.remove_node(workers.pop(), allow_graceful=True)
        elif word == "demand":
            state = get_cluster_resource_state(head.get_gcs_client())
            answer = sum(request.count for request in state.pending_resource_requests)
        os.environ.pop("RAY_memory_usage_threshold", None)
        print("answer", answer, flush=True)
    cluster.shutdown()


if __name__ == "__main__":
    main()
