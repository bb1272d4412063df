http: { listen: "0.0.0.0:9620", token_file: token }
state_dir: /var/lib/dnp3-host
reload: { watch: true }
threads: 1

channels:
  - { name: scada, listen: "tcp://0.0.0.0:20000" }

outstations:
  - name: "feeder{n}"
    count: 10
    address: 10
    profile: izaz
    channel: scada
    masters: [{ address: 1 }]
    simulation: { enabled: true }
