/* SPDX-License-Identifier: GPL-2.0-only */
/* The tracepoints, which docs/architecture.md describes. Only events.c includes this. */

#undef TRACE_SYSTEM
#define TRACE_SYSTEM card

#if !defined(CARD_EVENTS_H) || defined(TRACE_HEADER_MULTI_READ)
#define CARD_EVENTS_H

#include <linux/inet.h>
#include <linux/tracepoint.h>
#include <net/ipv6.h>

#include "events_api.h"

DECLARE_EVENT_CLASS(card_request,
	TP_PROTO(const struct card_step *step),
	TP_ARGS(step),
	TP_STRUCT__entry(
		__string(disk, step->disk)
		__string(op, step->op)
		__string(result, step->result)
		__field(u16, requester)
		__field(u64, tag)
		__field(u64, sector)
		__field(u64, sectors)
	),
	TP_fast_assign(
		__assign_str(disk);
		__assign_str(op);
		__assign_str(result);
		__entry->requester = step->requester;
		__entry->tag = step->tag;
		__entry->sector = step->sector;
		__entry->sectors = step->sectors;
	),
	TP_printk("disk=%s requester=%u tag=0x%llx op=%s sector=%llu sectors=%llu result=%s",
		  __get_str(disk), __entry->requester, __entry->tag, __get_str(op),
		  __entry->sector, __entry->sectors, __get_str(result))
);

DECLARE_EVENT_CLASS(card_blocks,
	TP_PROTO(const struct card_step *step),
	TP_ARGS(step),
	TP_STRUCT__entry(
		__string(disk, step->disk)
		__field(u16, requester)
		__field(u64, tag)
		__field(u64, sector)
		__field(u64, mask)
		__array(char, peer, INET6_ADDRSTRLEN)
	),
	TP_fast_assign(
		struct in6_addr peer;

		__assign_str(disk);
		__entry->requester = step->requester;
		__entry->tag = step->tag;
		__entry->sector = step->sector;
		__entry->mask = step->mask;
		memcpy(&peer, step->peer, sizeof(peer));
		memset(__entry->peer, 0, INET6_ADDRSTRLEN);
		if (ipv6_addr_v4mapped(&peer))
			snprintf(__entry->peer, INET6_ADDRSTRLEN, "%pI4", &peer.s6_addr32[3]);
		else
			snprintf(__entry->peer, INET6_ADDRSTRLEN, "%pI6c", &peer);
	),
	TP_printk("disk=%s requester=%u tag=0x%llx sector=%llu mask=0x%llx peer=%s",
		  __get_str(disk), __entry->requester, __entry->tag, __entry->sector,
		  __entry->mask, __entry->peer)
);

#define CARD_DEFINE_EVENT(class, name)						\
	DEFINE_EVENT_FN(class, name, TP_PROTO(const struct card_step *step),	\
			TP_ARGS(step), card_event_register, card_event_unregister)

CARD_DEFINE_EVENT(card_request, card_issue);
CARD_DEFINE_EVENT(card_request, card_change);
CARD_DEFINE_EVENT(card_request, card_disk_start);
CARD_DEFINE_EVENT(card_request, card_disk_end);
CARD_DEFINE_EVENT(card_request, card_complete);
CARD_DEFINE_EVENT(card_blocks, card_fetch);
CARD_DEFINE_EVENT(card_blocks, card_forward);
CARD_DEFINE_EVENT(card_blocks, card_serve);
CARD_DEFINE_EVENT(card_blocks, card_reply);

TRACE_EVENT_FN(card_invalidate,
	TP_PROTO(const struct card_step *step),
	TP_ARGS(step),
	TP_STRUCT__entry(
		__string(disk, step->disk)
		__field(u16, requester)
		__field(u64, tag)
		__field(u64, seq)
		__field(u64, sector)
		__field(u64, sectors)
	),
	TP_fast_assign(
		__assign_str(disk);
		__entry->requester = step->requester;
		__entry->tag = step->tag;
		__entry->seq = step->seq;
		__entry->sector = step->sector;
		__entry->sectors = step->sectors;
	),
	TP_printk("disk=%s requester=%u tag=0x%llx seq=%llu sector=%llu sectors=%llu",
		  __get_str(disk), __entry->requester, __entry->tag, __entry->seq,
		  __entry->sector, __entry->sectors),
	card_event_register, card_event_unregister
);

TRACE_EVENT_FN(card_invalidated,
	TP_PROTO(const struct card_step *step),
	TP_ARGS(step),
	TP_STRUCT__entry(
		__string(disk, step->disk)
		__field(u64, seq)
		__field(u64, sector)
		__field(u64, sectors)
	),
	TP_fast_assign(
		__assign_str(disk);
		__entry->seq = step->seq;
		__entry->sector = step->sector;
		__entry->sectors = step->sectors;
	),
	TP_printk("disk=%s seq=%llu sector=%llu sectors=%llu",
		  __get_str(disk), __entry->seq, __entry->sector, __entry->sectors),
	card_event_register, card_event_unregister
);

#endif /* CARD_EVENTS_H */

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#undef TRACE_INCLUDE_FILE
#define TRACE_INCLUDE_FILE events
#include <trace/define_trace.h>
