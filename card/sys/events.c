// SPDX-License-Identifier: GPL-2.0-only

#include <linux/atomic.h>
#include <linux/cache.h>

#define CREATE_TRACE_POINTS
#include "events.h"

atomic_t card_events_on __read_mostly;

int card_event_register(void)
{
	atomic_inc(&card_events_on);
	return 0;
}

void card_event_unregister(void)
{
	atomic_dec(&card_events_on);
}

void card_emit(enum card_event event, const struct card_step *step)
{
	switch (event) {
	case CARD_EVENT_ISSUE:
		return trace_card_issue(step);
	case CARD_EVENT_CHANGE:
		return trace_card_change(step);
	case CARD_EVENT_DISK_START:
		return trace_card_disk_start(step);
	case CARD_EVENT_DISK_END:
		return trace_card_disk_end(step);
	case CARD_EVENT_COMPLETE:
		return trace_card_complete(step);
	case CARD_EVENT_FETCH:
		return trace_card_fetch(step);
	case CARD_EVENT_FORWARD:
		return trace_card_forward(step);
	case CARD_EVENT_SERVE:
		return trace_card_serve(step);
	case CARD_EVENT_REPLY:
		return trace_card_reply(step);
	case CARD_EVENT_INVALIDATE:
		return trace_card_invalidate(step);
	case CARD_EVENT_INVALIDATED:
		return trace_card_invalidated(step);
	}
}
