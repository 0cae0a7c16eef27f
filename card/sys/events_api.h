/* SPDX-License-Identifier: GPL-2.0-only */
/* How Rust reaches the tracepoints of events.h. */
#ifndef CARD_EVENTS_API_H
#define CARD_EVENTS_API_H

#include <linux/types.h>

enum card_event {
	CARD_EVENT_ISSUE,
	CARD_EVENT_CHANGE,
	CARD_EVENT_DISK_START,
	CARD_EVENT_DISK_END,
	CARD_EVENT_COMPLETE,
	CARD_EVENT_FETCH,
	CARD_EVENT_FORWARD,
	CARD_EVENT_SERVE,
	CARD_EVENT_REPLY,
	CARD_EVENT_INVALIDATE,
	CARD_EVENT_INVALIDATED,
};

/* All that any event records. A field that an event lacks is not read. */
struct card_step {
	const char *disk;
	const char *op;
	const char *result;
	u64 tag;
	u64 sector;
	u64 sectors;
	u64 mask;
	u64 seq;
	u8 peer[16];
	u16 requester;
};

/* How many of the events are on. */
extern atomic_t card_events_on;

int card_event_register(void);
void card_event_unregister(void);
void card_emit(enum card_event event, const struct card_step *step);

#endif /* CARD_EVENTS_API_H */
