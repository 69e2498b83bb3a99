"""Keeping the catalog in etcd."""
