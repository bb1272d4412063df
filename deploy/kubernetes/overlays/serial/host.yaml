http: { listen: "0.0.0.0:9620", token_file: token }
state_dir: /var/lib/dnp3-host
reload: { watch: true }
threads: 1

channels:
  - { name: scada, listen: "tcp://0.0.0.0:20000" }
  - { name: bus, serial: /dev/ttyUSB0, baud: 9600 }

# The master reaches the real devices on the bus, and a virtual one, through one port.
routes:
  - { from: scada, to: bus, outstations: 1-9 }

outstations:
  - { name: feeder, address: 10, profile: izaz, channel: scada, masters: [{ address: 1 }], simulation: { enabled: true } }
