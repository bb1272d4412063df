http: { listen: "0.0.0.0:9620", token_file: token }
state_dir: /var/lib/dnp3-host
reload: { watch: true }
threads: 1

# Keep this equal to the number of replicas. `dnp3-host check` prints which shard serves what.
shards: 3

channels:
  - { name: north, listen: "tcp://0.0.0.0:20000", shard: 0 }
  - { name: centre, listen: "tcp://0.0.0.0:20001", shard: 1 }
  - { name: south, listen: "tcp://0.0.0.0:20002", shard: 2 }

profiles:
  feeder: { profile: izaz, address: 10, masters: [{ address: 1 }], simulation: { enabled: true } }

outstations:
  - { name: "north{n}", count: 100, profile: feeder, channel: north }
  - { name: "centre{n}", count: 100, profile: feeder, channel: centre }
  - { name: "south{n}", count: 100, profile: feeder, channel: south }
