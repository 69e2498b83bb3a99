"""A whole cluster on one machine, for `couchring dev`: its processes, its etcd and its balancer."""
