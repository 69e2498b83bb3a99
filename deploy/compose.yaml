# Three nodes, one etcd and HAProxy on this machine's port 5984:
#
#   COUCHDB_PASSWORD=... COUCHRING_SECRET=... docker compose -f deploy/compose.yaml up --build
#
# The nodes have fixed addresses because HAProxy looks their names up only when it starts.

name: couchring

x-node: &node
  build: { context: .., dockerfile: deploy/Dockerfile }
  environment:
    COUCHDB_USER: ${COUCHDB_USER:-admin}
    COUCHDB_PASSWORD: ${COUCHDB_PASSWORD:?choose the password of the admin}
    COUCHRING_SECRET: ${COUCHRING_SECRET:?choose a long random secret}
  entrypoint: couchring serve --data /data --bind 0.0.0.0 --workers auto --peer-port 5985 --etcd http://etcd:2379
  depends_on: [etcd]
  init: true
  restart: unless-stopped
  stop_grace_period: 40s

services:
  node1:
    <<: *node
    command: --name node1 --advertise node1
    volumes: ["node1:/data"]
    networks: { default: { ipv4_address: 172.29.84.11 } }
  node2:
    <<: *node
    command: --name node2 --advertise node2
    volumes: ["node2:/data"]
    networks: { default: { ipv4_address: 172.29.84.12 } }
  node3:
    <<: *node
    command: --name node3 --advertise node3
    volumes: ["node3:/data"]
    networks: { default: { ipv4_address: 172.29.84.13 } }

  etcd:
    image: quay.io/coreos/etcd:v3.6.5
    command: >
      etcd --data-dir /data --auto-compaction-retention 1h
      --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls http://etcd:2379
    volumes: ["etcd:/data"]
    restart: unless-stopped

  haproxy:
    image: haproxy:2.8
    volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    ports: ["127.0.0.1:5984:5984"]
    depends_on: [node1, node2, node3]
    restart: unless-stopped

networks:
  default:
    ipam: { config: [{ subnet: 172.29.84.0/24, ip_range: 172.29.84.128/25 }] }

volumes: { node1: {}, node2: {}, node3: {}, etcd: {} }
