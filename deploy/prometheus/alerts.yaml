groups:
  - name: dnp3-host
    rules:
      - alert: Dnp3HostDown
        expr: up{job="dnp3-host"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: Read the log of the process. If it refuses to start, its last line says why.

      - alert: Dnp3MasterGone
        expr: increase(dnp3_frames_received_total[5m]) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.outstation }}, master {{ $labels.master }} has sent nothing for ten minutes"
          description: Check the master and the network. Drops for unknown_address on the channel mean wrong link addresses.

      - alert: Dnp3EventsOverflowing
        expr: increase(dnp3_event_overflows_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.outstation }}, master {{ $labels.master }} is losing events"
          description: Bring the master back or have it poll faster, then raise the buffer's capacity or the deadbands.

      - alert: Dnp3QueueFilling
        expr: dnp3_event_queue_fill_ratio > 0.8
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.outstation }}, master {{ $labels.master }} has an event buffer over 80% full"
          description: Check that the master reads and confirms every class that has events.

      - alert: Dnp3Retries
        expr: increase(dnp3_link_retries_total[10m]) + increase(dnp3_unsolicited_retries_total[10m]) > 5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.outstation }}, master {{ $labels.master }} needs frames sent again"
          description: Look for a noisy or slow line, or raise the link or unsolicited confirm_timeout.

      - alert: Dnp3ConfirmTimeouts
        expr: increase(dnp3_confirm_timeouts_total[10m]) > 3
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.outstation }}, master {{ $labels.master }} is not confirming"
          description: Trace the outstation on the host's page. Late confirms need a longer confirm_timeout.

      - alert: Dnp3CrcErrors
        expr: increase(dnp3_crc_errors_total[10m]) > 5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Channel {{ $labels.channel }} receives damaged frames"
          description: Check baud, parity, termination and shielding, and that no two devices share an address.

      - alert: Dnp3SourceDown
        expr: dnp3_source_up == 0 unless dnp3_source_off_scan == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Source {{ $labels.source }} is not answering"
          description: Its points are comm-lost and its controls are refused. Its page on the host gives the cause.

      - alert: Dnp3PulseOwed
        expr: dnp3_source_pulses_owed > 0
        labels: { severity: critical }
        annotations:
          summary: "Source {{ $labels.source }} may have an output that is stuck on"
          description: The write that ends a pulse has not been accepted, and is being tried again. Check the output on site.

      - alert: Dnp3SourceLostEvents
        expr: increase(dnp3_source_overflows_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Source {{ $labels.source }} has lost events in its own buffer"
          description: Poll it faster or enable its unsolicited responses, then raise its buffer or its deadbands.

      - alert: Dnp3StoreFailing
        expr: dnp3_store_failing == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its store"
          description: Free or enlarge the volume, and do not restart meanwhile. Updates are refused until it recovers.

      - alert: Dnp3ReloadFailed
        expr: dnp3_reload_failed == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration"
          description: The old one still runs, but a restart would fail. Run dnp3-host check on the file.

      - alert: Dnp3ActorPanicked
        expr: increase(dnp3_actor_panics_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} restarted an actor"
          description: This is a fault in the host. Report it with the log lines around the panic.
