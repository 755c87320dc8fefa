# Three ripcache nodes behind twemproxy (Debian's nutcracker): nutcracker --conf-file examples/twemproxy.yml
ripcache:
  listen: 127.0.0.1:22121
  hash: fnv1a_64
  distribution: ketama
  timeout: 2000
  # A dead node's keys fail, and do not move. If they moved, each node could be left with a copy that later
  # writes never reach, and the one that returns warm would serve its old copy.
  auto_eject_hosts: false
  # One connection a node keeps each client's commands in order.
  server_connections: 1
  # ADDRESS:WEIGHT NAME. Keys follow the name, so a node can change its address and keep them.
  servers:
    - 127.0.0.1:11221:1 node1
    - 127.0.0.1:11222:1 node2
    - 127.0.0.1:11223:1 node3
