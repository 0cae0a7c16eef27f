# SPDX-License-Identifier: GPL-2.0-only
#
# For `promtool test rules`. Each alert must fire for the instance "bad", and for no other.
rule_files: [../system/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'card_up{instance="bad"}', values: 0x30}
      - {series: 'card_up{instance="rebooted"}', values: 1x10 0 0 0 1x20}
    alert_rule_test:
      - alertname: CardDriverDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: "The CARD driver on bad does not answer. Run `cardctl doctor` there."

  - interval: 1m
    input_series:
      - {series: 'node_textfile_mtime_seconds{instance="bad",file="/a/card.prom"}', values: 0x30}
      - {series: 'node_textfile_mtime_seconds{instance="bad",file="/a/apt.prom"}', values: 0x30}
      - {series: 'node_textfile_mtime_seconds{instance="good",file="/a/card.prom"}', values: 0+60x30}
    alert_rule_test:
      - alertname: CardMetricsStale
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, file: /a/card.prom, severity: warning}
            exp_annotations:
              summary: "The CARD metrics of bad are old. Check card-metrics.timer and its service."

  - interval: 1m
    input_series:
      - {series: 'card_connected{instance="bad",name="data"}', values: 1 0x10}
      - {series: 'card_connected{instance="rejoined",name="data"}', values: 1x4 0 1x5}
    alert_rule_test:
      - alertname: CardDiskDisconnected
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: bad, name: data, severity: critical}
            exp_annotations:
              summary: "I/O to data on bad waits or fails. `cardctl status` says why."

  - interval: 1m
    input_series:
      - {series: 'card_io_errors_total{instance="bad",name="data"}', values: 0x15 1x5}
      - {series: 'card_io_errors_total{instance="mended",name="data"}', values: 0 7x20}
    alert_rule_test:
      - alertname: CardIoErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: bad, name: data, severity: critical}
            exp_annotations:
              summary: "Requests to data on bad have failed. See dmesg."

  - interval: 1m
    input_series:
      - {series: 'card_members_suspected{instance="bad",name="data"}', values: 1x20}
      - {series: 'card_members_suspected{instance="good",name="data"}', values: 0x15 1x5}
    alert_rule_test:
      - alertname: CardMemberSuspected
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: bad, name: data, severity: warning}
            exp_annotations:
              summary: "bad avoids a member of data. `cardctl peers` names it."

  - interval: 1m
    input_series:
      - {series: 'card_closed_connections_total{instance="bad",reason="wrong_key"}', values: 0+1x20}
      - {series: 'card_closed_connections_total{instance="once",reason="wrong_key"}', values: 0x15 1x5}
      - {series: 'card_closed_connections_total{instance="scanned",reason="stranger"}', values: 0+1x20}
    alert_rule_test:
      - alertname: CardConnectionsRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: bad, reason: wrong_key, severity: warning}
            exp_annotations:
              summary: "bad keeps closing connections (wrong_key). Compare the nodes' keys and releases."

  - interval: 1m
    input_series:
      - {series: 'card_keys{instance="bad"}', values: 2x1500}
      - {series: 'card_keys{instance="good"}', values: 1x1400 2x100}
    alert_rule_test:
      - alertname: CardKeyChangeUnfinished
        eval_time: 25h
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: "bad has accepted two keys for a day. `cardctl key` says how to go on."

  - interval: 1m
    input_series:
      - {series: 'card_member_slow{instance="a",name="data",member="bad"}', values: 1x20}
      - {series: 'card_member_slow{instance="b",name="data",member="bad"}', values: 1x20}
      - {series: 'card_member_slow{instance="a",name="data",member="good"}', values: 0x15 1x5}
    alert_rule_test:
      - alertname: CardMemberSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {member: bad, name: data, severity: warning}
            exp_annotations:
              summary: "bad is slow to serve data. Check it, or run `cardctl set --all --serve-limit drain` there."

  - interval: 4m
    input_series:
      - {series: 'card_member_outdated{instance="a",name="data",member="bad"}', values: 1x2600}
      - {series: 'card_member_outdated{instance="a",name="data",member="good"}', values: 1x2000 0x600}
    alert_rule_test:
      - alertname: CardMemberOutdated
        eval_time: 170h
        exp_alerts:
          - exp_labels: {member: bad, severity: info}
            exp_annotations:
              summary: "bad has run an older driver than other nodes for a week. Upgrade it, and reload the driver."
