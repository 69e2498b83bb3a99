"""Real nodes, etcd and HAProxy in network namespaces, under faults. See docs/chaos.md."""
