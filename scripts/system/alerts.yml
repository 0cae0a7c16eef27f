# SPDX-License-Identifier: GPL-2.0-only
#
# Prometheus's alert rules for nodes that run card-metrics.timer. Name this file in `rule_files`.
groups:
  - name: card
    rules:
      - alert: CardDriverDown
        expr: card_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The CARD driver on {{ $labels.instance }} does not answer. Run `cardctl doctor` there."

      - alert: CardMetricsStale
        expr: time() - node_textfile_mtime_seconds{file=~"(.*/)?card[.]prom"} > 120
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The CARD metrics of {{ $labels.instance }} are old. Check card-metrics.timer and its service."

      - alert: CardDiskDisconnected
        expr: card_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "I/O to {{ $labels.name }} on {{ $labels.instance }} waits or fails. `cardctl status` says why."

      - alert: CardIoErrors
        expr: increase(card_io_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Requests to {{ $labels.name }} on {{ $labels.instance }} have failed. See dmesg."

      - alert: CardCorruptBlocks
        expr: increase(card_corrupt_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has been sent corrupt blocks of {{ $labels.name }}. dmesg names their source; run `cardctl verify` on the disk nodes."

      - alert: CardFailedOver
        expr: count by (name) (increase(card_failovers_total[10m]) > 0)
        labels: {severity: warning}
        annotations:
          summary: "Clients of {{ $labels.name }} have moved to another server. `cardctl status` on one of them says why."

      - alert: CardMemberSuspected
        expr: card_members_suspected > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} avoids a member of {{ $labels.name }}. `cardctl peers` names it."

      - alert: CardMemberSlow
        expr: count by (name, member) (card_member_slow == 1)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} is slow to serve {{ $labels.name }}. Check it, or run `cardctl set --all --serve-limit drain` there."

      - alert: CardMemberOutdated
        expr: count by (member) (card_member_outdated == 1)
        for: 7d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.member }} has run an older driver than other nodes for a week. Upgrade it, and reload the driver."

      - alert: CardConnectionsRefused
        expr: increase(card_closed_connections_total{reason=~"wrong_key|wrong_version"}[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps closing connections ({{ $labels.reason }}). Compare the nodes' keys and releases."

      - alert: CardKeyChangeUnfinished
        expr: card_keys > 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has accepted two keys for a day. `cardctl key` says how to go on."
